// Calls to the server, and the key that they may need. It is kept for this tab alone.

let asking = null;

export const hasKey = () => sessionStorage.getItem("key") !== null;
export const origin = new URL(".", location.href).href.slice(0, -1);

export async function send(method, path, body) {
  const key = sessionStorage.getItem("key");
  const headers = key ? { Authorization: `Bearer ${key}` } : {};
  const reply = await fetch(`v1/${path}`, { method, headers, body: JSON.stringify(body) }).catch(() => {
    throw new Error("The server does not answer.");
  });
  if (reply.ok) return reply;
  if (reply.status === 401) {
    if (key === sessionStorage.getItem("key")) await (asking ??= askForKey(key));
    return send(method, path, body);
  }
  const { detail } = await reply.json().catch(() => ({}));
  throw new Error(detail ?? `The server replied ${reply.status}.`);
}

export const get = async (path) => parse(await (await send("GET", path)).text());
export const post = async (path, body) => parse(await (await send("POST", path, body)).text());

// A double cannot hold every 64-bit id, but the same digits as a string name the same item.
function parse(text) {
  const long = /"(?:[^"\\]|\\.)*"|(?<![\d.eE+-])-?\d{16,}(?![\d.eE])/g;
  return JSON.parse(text.replace(long, (token) => (token[0] === '"' ? token : `"${token}"`)));
}

function askForKey(refused) {
  const dialog = document.querySelector("dialog");
  const input = dialog.querySelector("input");
  dialog.querySelector("p").textContent = refused
    ? "That key was not accepted."
    : "The read-only key will do for everything but joins.";
  input.value = "";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      if (input.checkValidity()) sessionStorage.setItem("key", input.value.trim());
      asking = null;
      resolve();
    };
  });
}

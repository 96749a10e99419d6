// Calls to the server, and the key that they may need. It is kept for this tab alone.

import { parse, stringify } from "./json.js";

let asking = null;

export const hasKey = () => sessionStorage.getItem("key") !== null;
export const forgetKey = () => sessionStorage.removeItem("key");
export const origin = new URL(".", location.href).href.slice(0, -1);

export const send = (method, path, body) => request(method, `v1/${path}`, body);
export const get = (path) => send("GET", path).then(content);
export const post = (path, body) => send("POST", path, body).then(content);
export const apiSchema = () => request("GET", "openapi.json").then(content);
export const keyMayWrite = async () => (await request("GET", "console/access").then(content)).may_write;

// Unlike fetch, XMLHttpRequest tells how much of a file has been sent.
export function upload(path, file, onprogress, signal) {
  const attempt = (headers) =>
    new Promise((resolve, reject) => {
      const sending = new XMLHttpRequest();
      sending.open("POST", `v1/${path}`);
      for (const header of Object.entries(headers)) sending.setRequestHeader(...header);
      sending.upload.onprogress = ({ loaded, total }) => onprogress(loaded / (total || 1));
      sending.onload = () => resolve(new Response(sending.responseText, { status: sending.status }));
      sending.onerror = () => reject(new Error("The file could not be sent. If it has changed, choose it again."));
      sending.onabort = () => reject(new Error("The upload was cancelled."));
      signal.onabort = () => sending.abort();
      sending.send(file);
      if (signal.aborted) sending.abort();
    });
  return withKey(attempt).then(content);
}

const content = async (reply) => parse(await reply.text());

function request(method, url, body) {
  const attempt = (headers) =>
    fetch(url, { method, headers, body: body && stringify(body) }).catch(() => {
      throw new Error("The server does not answer.");
    });
  return withKey(attempt);
}

// Repeats `attempt` until the server accepts the key. Any other refusal is thrown with the server's words.
async function withKey(attempt) {
  const key = sessionStorage.getItem("key");
  const reply = await attempt(key ? { Authorization: `Bearer ${key}` } : {});
  if (reply.ok) return reply;
  if (reply.status === 401) {
    if (key === sessionStorage.getItem("key")) await (asking ??= askForKey(key));
    return withKey(attempt);
  }
  const { detail } = await reply.json().catch(() => ({}));
  throw new Error(detail ?? `The server replied ${reply.status}.`);
}

function askForKey(refused) {
  const dialog = document.querySelector("#key");
  const input = dialog.querySelector("input");
  dialog.querySelector("p").textContent = refused
    ? "That key was not accepted."
    : "The read-only key will do for everything but importing, joining and deleting.";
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

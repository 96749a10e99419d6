// JSON that keeps 64-bit integers, and the text form of a value in an input or in the address.

const STRING_OR_NUMBER = /("[^"\\]*(?:\\.[^"\\]*)*")(\s*:)?|-?\d[\d.eE+-]*/g;

export const isObject = (value) => typeof value === "object" && value !== null && !Array.isArray(value);
export const isScalar = (value) => typeof value !== "object" || value === null;

// An integer that a double would round becomes a BigInt. To pass through JSON.parse, it is rewritten
// as a string that starts with "n", and every real string gets an "s" in front to tell the two apart.
export function parse(text) {
  const plain = JSON.parse(text);
  if (!/(?<![\d.])\d{16}/.test(text)) return plain;
  const tagged = text.replace(STRING_OR_NUMBER, (token, string, colonAfterKey) => {
    if (string) return colonAfterKey ? token : `"s${string.slice(1)}`;
    return /^-?\d+$/.test(token) && !Number.isSafeInteger(Number(token)) ? `"n${token}"` : token;
  });
  const untag = (string) => (string[0] === "n" ? BigInt(string.slice(1)) : string.slice(1));
  return JSON.parse(tagged, (_, value) => (typeof value === "string" ? untag(value) : value));
}

// `words` respells true, false and null, which is all that a Python literal needs.
export function stringify(value, words = {}) {
  if (Array.isArray(value)) return `[${value.map((one) => stringify(one, words)).join(", ")}]`;
  if (isObject(value)) {
    const entries = Object.entries(value).filter(([, one]) => one !== undefined);
    return `{${entries.map(([key, one]) => `${JSON.stringify(key)}: ${stringify(one, words)}`).join(", ")}}`;
  }
  if (typeof value === "bigint") return String(value);
  // Written out in digits, such a double would be read as an integer.
  if (Number.isInteger(value) && !Number.isSafeInteger(value)) return value.toExponential();
  const text = JSON.stringify(value);
  return words[text] ?? text;
}

// Text that is JSON stands for that value, and any other text for itself. So 7 is a number, while
// "7" with its quotes, 007 and Comedy are strings.
export function fromText(text) {
  try {
    return parse(text);
  } catch {
    return text;
  }
}

// The reverse of `fromText`. A string has quotes only where it needs them.
export function toText(value) {
  const isPlain = typeof value === "string" && /^\S(.*\S)?$/.test(value) && fromText(value) === value;
  return isPlain ? value : stringify(value);
}

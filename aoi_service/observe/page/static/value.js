// One value as text or as a picture. Nothing in a value is ever taken as markup.

import * as format from "./format.js";
import { numbersIn } from "./numbers.js";

const MOST_PIXELS = 50e6; // A small file can claim a picture that would fill the memory.
const MOST_TOKENS = 4000; // JSON with more is shown plain, since each takes an element.
const DEEPEST = 16; // levels of JSON that are indented
const PICTURES = { jpeg: "JPEG", png: "PNG" };
const KINDS = {
  json: "JSON",
  text: "Text",
  bytes: "Bytes",
  large: "A large structure",
  ...PICTURES,
};
const NESTING = new Map([
  ["{", 1],
  ["[", 1],
  [",", 0],
  ["]", -1],
  ["}", -1],
]);
const TOKEN = /"(?:[^"\\]|\\.)*"|\[\s*\]|\{\s*\}|[[\]{},:]|[^\s[\]{},:]+/g;

export function previewText(value) {
  if (!value) return "";
  if (value.text === undefined) return `${KINDS[value.kind]}, ${format.size(value.size)}`;
  return format.printable(value.text.replace(/\s+/g, " ")) + (value.cut ? "…" : "");
}

/** A value's `caption` and `element`, and the `numbers` in it. A picture is decoded first, so that
 * it does not flicker. */
export async function prepare(value) {
  if (!value) return note("Value", "There is no value yet.");
  const size = format.size(value.size);
  if (Object.hasOwn(PICTURES, value.kind)) return picture(value, size);
  if (value.kind === "large")
    return note(`JSON, ${size}`, "It is too large for this page. /v1/streams has it.");
  const element = document.createElement("pre");
  const tokens = isJson(value.text) && value.kind !== "bytes" && value.text.match(TOKEN);
  if (tokens && tokens.length <= MOST_TOKENS) element.append(...indented(tokens));
  else element.textContent = value.text;
  const kind = tokens ? "JSON" : KINDS[value.kind];
  const caption = `${kind}, ${size}${value.cut ? ", of which this is the start" : ""}`;
  return { caption, element, numbers: tokens && !value.cut ? numbersIn(value.text) : undefined };
}

export function note(caption, text) {
  const element = document.createElement("pre");
  element.className = "muted";
  element.textContent = text;
  return { caption, element };
}

async function picture({ kind, base64 }, size) {
  const bytes = Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));
  const element = new Image();
  element.alt = "The stream's value";
  element.src = URL.createObjectURL(new Blob([bytes], { type: `image/${kind}` }));
  try {
    await new Promise((onload, onerror) => Object.assign(element, { onload, onerror }));
    const { naturalWidth: width, naturalHeight: height } = element;
    const caption = `${KINDS[kind]}, ${width} × ${height}, ${size}`;
    if (width * height > MOST_PIXELS) return note(caption, "It is too large for this page.");
    await element.decode();
    return { caption, element };
  } catch {
    return note(`${KINDS[kind]}, ${size}`, "The picture is damaged.");
  } finally {
    URL.revokeObjectURL(element.src);
  }
}

function isJson(text) {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

/** Lays out the tokens as they were written: parsing them would round large numbers. */
function* indented(tokens) {
  let depth = 0;
  const line = () => `\n${"  ".repeat(Math.min(depth, DEEPEST))}`;
  for (const [index, token] of tokens.entries()) {
    const step = NESTING.get(token);
    depth += step ?? 0;
    if (step !== undefined) yield step < 0 ? line() + token : token + line();
    else if (token === ":") yield ": ";
    else {
      const span = document.createElement("span");
      const isString = token.startsWith('"');
      span.className = tokens[index + 1] === ":" ? "key" : isString ? "string" : "literal";
      span.textContent = isString ? format.printable(JSON.stringify(JSON.parse(token))) : token;
      yield span;
    }
  }
}

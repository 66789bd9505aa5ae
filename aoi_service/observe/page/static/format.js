// Quantities and names as short text.

const NOTHING = "–";
const HIDDEN = /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu;
const grouped = new Intl.NumberFormat("en");

const digits = (number) => number.toFixed(number < 9.95 ? 1 : 0);

export const count = (number) => grouped.format(Math.round(number));
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const percent = (share) => `${digits(100 * share)}%`;

export function time(seconds) {
  if (seconds == null) return NOTHING;
  if (seconds < 0.9995) return `${digits(1000 * Math.max(seconds, 0))} ms`;
  if (seconds < 120) return `${digits(seconds)} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172800 ? `${digits(seconds / 3600)} h` : `${digits(seconds / 86400)} days`;
}

export function size(bytes) {
  if (bytes < 999.5) return `${Math.round(bytes)} B`;
  if (bytes < 999.5e3) return `${digits(bytes / 1e3)} kB`;
  return bytes < 999.5e6 ? `${digits(bytes / 1e6)} MB` : `${digits(bytes / 1e9)} GB`;
}

export const byteRate = (rate) => (rate == null ? NOTHING : `${size(rate)}/s`);

export function rate(each) {
  if (each == null) return NOTHING;
  if (each > 0 && each < 0.25) return `1 in ${time(1 / each)}`;
  return `${each < 100 ? digits(each) : count(each)}/s`;
}

/** A user's own number, with enough digits to tell two positions apart. */
export const number = (value) => String(Number(value.toPrecision(10)));

/** Spells out the characters that would be invisible, or would turn the text around. */
export function printable(text) {
  return text.replace(HIDDEN, (each) =>
    each === "\n" ? "\\n" : `\\u${each.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

// Requests to the daemon. The token travels only in a header, and is kept only for this tab.

const PATIENCE = 10_000; // ms for one answer, after which a new connection is tried
const LONGEST_QUERY = 6000; // characters: proxies commonly take 8 kB, and the daemon 16 kB
const KEY = `aoi token ${location.pathname}`;

export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** A browser may forbid storage. The token then lasts until the page is loaded again. */
function withStorage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}

let token = withStorage((storage) => storage.getItem(KEY));

export const hasToken = () => Boolean(token);

export function setToken(text) {
  token = text;
  withStorage((storage) => storage.setItem(KEY, text));
}

async function get(path, headers) {
  const response = await fetch(path, { headers, signal: AbortSignal.timeout(PATIENCE) });
  if (response.ok) return response.json();
  const body = await response.json().catch(() => ({}));
  throw new Refusal(response.status, body.error ?? `HTTP status ${response.status}`);
}

/** A failure says nothing of a token that was entered meanwhile, so it asks again with that. */
async function authorized(path) {
  const used = token;
  try {
    return await get(path, used ? { Authorization: `Bearer ${used}` } : {});
  } catch (error) {
    if (token === used) throw error;
    return authorized(path);
  }
}

/** The streams that changed `since`, or all. It also has the parts of the `chosen` one's age. */
export function getState(since, chosen) {
  const query = new URLSearchParams(since == null ? {} : { since });
  if (chosen) query.set("chosen", chosen.name);
  if (chosen?.back) query.set("back", "1");
  return get(`page/state?${query}`);
}

const valuesPath = (back) => `page/values?${back ? "back=1&" : ""}`;

export async function getValue({ name, back }) {
  return (await authorized(`${valuesPath(back)}whole=${encodeURIComponent(name)}`))[0];
}

/** The start of each value, in the order of `streams`. It asks even if there are none. */
export async function getPreviews(streams) {
  const lots = [{ path: valuesPath(false), streams: [] }];
  for (const stream of streams.toSorted((a, b) => a.back - b.back)) {
    const { back = false, path } = lots.at(-1);
    if (back !== stream.back || path.length > LONGEST_QUERY)
      lots.push({ back: stream.back, path: valuesPath(stream.back), streams: [] });
    lots.at(-1).path += `stream=${encodeURIComponent(stream.name)}&`;
    lots.at(-1).streams.push(stream);
  }
  const found = new Map();
  const ask = async (lot) =>
    (await authorized(lot.path)).forEach((value, at) => found.set(lot.streams[at], value));
  await Promise.all(lots.map(ask));
  return streams.map((stream) => found.get(stream));
}

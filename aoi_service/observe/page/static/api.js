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

export const getState = (since) => get(since == null ? "page/state" : `page/state?since=${since}`);

export async function getValue(name) {
  return (await authorized(`page/values?whole=${encodeURIComponent(name)}`))[0];
}

/** The start of each value, in the order of `names`. */
export async function getPreviews(names) {
  const queries = [""];
  for (const name of names) {
    if (queries.at(-1).length > LONGEST_QUERY) queries.push("");
    queries[queries.length - 1] += `&stream=${encodeURIComponent(name)}`;
  }
  const answers = queries.map((query) => authorized(`page/values?${query.slice(1)}`));
  return (await Promise.all(answers)).flat();
}

// The page's address holds the chosen stream, so that it can be bookmarked and Back closes it.
// It is set through the history, since a browser scrolls to the top when given an empty "#".

const read = () => new URLSearchParams(location.hash.slice(1));

/** The chosen stream's `name`, whether it comes by the way `back`, and its charted `field`. */
export function chosen() {
  const parts = read();
  const name = parts.get("stream");
  return name === null ? null : { name, back: parts.has("back"), field: parts.get("field") };
}

export function setChosen(stream) {
  const parts = stream && new URLSearchParams({ stream: stream.name });
  if (stream?.back) parts.set("back", "1");
  const address = stream ? `#${parts}` : location.pathname + location.search;
  if (chosen() === null) history.pushState(null, "", address);
  else history.replaceState(null, "", address);
}

export function setField(field) {
  const parts = read();
  parts.set("field", field);
  history.replaceState(null, "", `#${parts}`);
}

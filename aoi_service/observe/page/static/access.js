// The form that asks for the token, or says why values are withheld.

import { hasToken, setToken } from "./api.js";
import { byId, setText } from "./dom.js";

export function onToken(entered) {
  byId("locked").addEventListener("submit", (event) => {
    event.preventDefault();
    setToken(byId("token").value.trim());
    byId("token").value = "";
    entered();
  });
}

export function drawRefusal({ refusal, isAsking }) {
  byId("locked").hidden = !refusal;
  if (!refusal) return;
  const wantsToken = refusal.status === 401;
  const wrong = isAsking ? "Trying that token…" : "That is not this daemon's token.";
  const ask = hasToken() ? wrong : "Values need the token in this daemon's --http-token-file.";
  setText(byId("locked-why"), wantsToken ? ask : `Values are withheld: ${refusal.message}.`);
  byId("unlock").hidden = !wantsToken;
}

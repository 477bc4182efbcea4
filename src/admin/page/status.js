// Keys and names come from clients and DNS. They are only ever put in as text nodes.

const POLL_MS = 1000;
const STALE_MS = 3500;
const RATE_WINDOW_MS = 10_000;
const MAX_ROWS = 100;
const HOT_ROWS = 10;

const $ = (selector) => document.querySelector(selector);
const sum = (counts) => Object.values(counts).reduce((a, b) => a + b, 0);
const percent = (ratio) => (Number.isFinite(ratio) ? `${(100 * ratio).toFixed(1)}%` : "–");
const rate = (value) => (Number.isFinite(value) ? value.toFixed(value < 10 ? 1 : 0) : "–");
const hitRatio = ({ hit, miss }) => hit / (hit + miss);

let chosen = new URLSearchParams(location.hash.slice(1)).get("pool");
let history = []; // recent readings of the chosen pool, oldest first
let colours = new Map();
let updatedAt = null;
let paused = false;

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

function coloured(node, backend) {
  if (colours.has(backend)) node.style.setProperty("--colour", colours.get(backend));
  return node;
}

const named = (backend) => [coloured(element("span", "swatch"), backend), backend];
const poolPath = (rest) => `api/pools/${encodeURIComponent(chosen)}/${rest}`;

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(STALE_MS) });
  const body = await response.json();
  if (!response.ok) throw new Error(body.error);
  return body;
}

// How much each counter has grown. Without an earlier reading, that is all of it.
function growth(now, before) {
  return Object.fromEntries(Object.entries(now).map(([key, n]) => [key, Math.max(0, n - (before?.[key] ?? 0))]));
}

function showPool(pool) {
  const now = performance.now();
  history = history.filter((reading) => now - reading.at <= RATE_WINDOW_MS);
  const before = history[0]?.pool;
  const seconds = (now - history[0]?.at) / 1000;
  history.push({ at: now, pool });
  // The golden angle keeps neighbours' hues far apart.
  colours = new Map(pool.backends.map(({ name }, n) => [name, `hsl(${(185 + n * 137.5) % 360} 58% var(--tone))`]));

  const earlier = new Map(before?.backends.map((backend) => [backend.name, backend]));
  const backends = pool.backends.map((backend) => {
    const was = earlier.get(backend.name);
    return { ...backend, picks: growth(backend.picks, was?.picks), cache: growth(backend.cache, was?.cache) };
  });
  const home = growth(pool.cache.home, before?.cache.home);
  const away = growth(pool.cache.displaced, before?.cache.displaced);
  // At most, every displaced miss would have been a hit at home; at least, as many as home's ratio implies.
  const extraMisses = away.hit + away.miss === 0 ? 0 : (away.hit + away.miss) * (hitRatio(home) - hitRatio(away));

  const factor = pool.hash_balance_factor ?
    `factor ${pool.hash_balance_factor}, floor ${pool.hash_balance_floor}, overflow ${pool.overflow}` : "no bound";
  const compat = pool.compat === "none" ? "" : ` as ${pool.compat}`;
  $("#name").textContent = pool.name;
  $("#settings").textContent = `${pool.policy}${compat} · ${factor} · placement ${pool.fingerprint}`;
  const picks = sum(backends.map((backend) => sum(backend.picks)));
  $("#rate").textContent = rate(picks / seconds);
  showWaits(pool, before, picks);
  $("#imbalance").textContent = pool.imbalance ? `${pool.imbalance.toFixed(2)}×` : "idle";
  $("#displaced").textContent = percent(sum(away) / (sum(home) + sum(away)));
  $("#hits-home").textContent = percent(hitRatio(home));
  $("#hits-displaced").textContent = percent(hitRatio(away));
  $("#cost").textContent = `${rate(Math.max(0, extraMisses) / seconds)} to ${rate(away.miss / seconds)}`;

  const notices = [
    pool.failing_open && "No backend is healthy. The pool is failing open: keys still go to their homes.",
    pool.dns_stale && `DNS has been failing for ${pool.dns_stale.seconds} s: ${pool.dns_stale.cause}.`,
    pool.warm_up !== null && `Keys are moving to a new placement: ${percent(pool.warm_up)} done.`,
  ].filter(Boolean);
  $("#notice").textContent = notices.join(" ");
  $("#notice").hidden = notices.length === 0;
  showBackends(backends, seconds);
}

function showWaits(pool, before, picks) {
  const waits = growth(pool.waits, before?.waits);
  const { spread, wait_seconds: seconds } = growth({ spread: pool.spread, wait_seconds: pool.wait_seconds }, before);
  const count = sum(waits);
  const endings = { room: "got room", overflow: "overflowed", refused: "refused", left: "left" };
  const ended = Object.entries(endings).filter(([end]) => waits[end] > 0)
    .map(([end, words]) => `${(100 * waits[end] / count).toFixed(0)}% ${words}`);
  $("#spread").textContent = percent(spread / picks);
  $("#waited").textContent = percent(count / (picks + waits.refused + waits.left));
  $("#waits").textContent = count === 0 ? "" : [`${(1000 * seconds / count).toFixed(0)} ms each`, ...ended].join(", ");
  // Without the rule, only a queue makes anything wait.
  for (const figure of document.querySelectorAll(".sparing")) figure.hidden = pool.overflow !== "sparing" && sum(pool.waits) === 0;
}

function showBackends(backends, seconds) {
  const many = backends.length > MAX_ROWS;
  const isWell = (backend) => backend.state === "up" && !backend.must_be_emptied;
  const troubledFirst = (a, b) => isWell(a) - isWell(b) || b.in_flight - a.in_flight;
  const shown = many ? backends.toSorted(troubledFirst).slice(0, MAX_ROWS) : backends;
  const scale = 1.1 * Math.max(1, ...shown.flatMap((backend) => [backend.in_flight, backend.cap ?? 0]));
  const number = (label, text) => {
    const cell = element("td", "number", text);
    cell.dataset.label = label;
    return cell;
  };
  const rows = shown.map((backend) => {
    const name = element("th", "", ...named(backend.name));
    name.scope = "row";
    name.title = backend.address;
    const state = backend.state === "warming" ? `warming ${Math.floor(100 * backend.warm_up)}%` : backend.state;
    const reason = backend.state === "up" ? "" : backend.reason;
    const stale = backend.must_be_emptied ?
      [element("span", "state down", "must be emptied"), element("span", "quiet", "it has missed purges; empty it, then DELETE its /purges in the API. ")] : [];
    return element("tr", "",
      name,
      element("td", "", element("span", `state ${backend.state}`, state), " ", ...stale, element("span", "quiet", reason)),
      element("td", "", loadBar(backend, scale)),
      number("Keys", percent(backend.share)),
      number("Req/s", rate(sum(backend.picks) / seconds)),
      number("Hits", percent(hitRatio(backend.cache))));
  });
  $("#backends tbody").replaceChildren(...rows);
  $("#more").textContent = many ? `Showing ${MAX_ROWS} of ${backends.length} backends: those not up, then the busiest.` : "";
}

function loadBar({ name, in_flight: load, cap }, scale) {
  const bar = coloured(element("div", "bar"), name);
  bar.style.width = percent(load / scale);
  const track = element("div", "track", bar);
  if (cap) {
    track.append(element("div", "cap"));
    track.lastChild.style.left = percent(cap / scale);
  }
  return element("div", cap && load >= cap ? "load full" : "load", track, element("span", "", cap ? `${load} / ${cap}` : `${load}`));
}

function showHotKeys({ keys }) {
  const rows = keys.slice(0, HOT_ROWS).map(({ key, truncated, per_second, home }) => element("tr", "",
    element("td", "key", truncated || key.length > 200 ? `${key.slice(0, 200)}…` : key),
    element("td", "number", rate(per_second)),
    element("td", "", ...(home === null ? ["–"] : named(home)))));
  $("#hot tbody").replaceChildren(...rows);
  $("#no-hot").hidden = rows.length > 0;
}

function showKeySpace({ backends, samples }) {
  const cells = samples.toSorted((a, b) => a[0] - b[0]).map(([home, serving]) => {
    const cell = coloured(element("i", home === serving ? "" : "away"), backends[serving]);
    cell.title = home === serving ? backends[home] : `${backends[home]} → ${backends[serving] ?? "nobody"}`;
    return cell;
  });
  const away = percent(samples.filter(([home, serving]) => home !== serving).length / samples.length);
  $("#space").replaceChildren(...cells);
  $("#space").ariaLabel = `${away} of keys would be served away from home now`;
  $("#space-text").textContent = samples.length === 0 ? "No backend has keys."
    : `${samples.length} sample keys, grouped by home, in the colour of the backend that would serve them now. Dots (${away}) are away from home.`;
}

function showChoices(pools) {
  const names = pools.map((pool) => pool.name);
  if (!names.includes(chosen)) chosen = names[0];
  const select = $("#pools");
  // Rebuilding the list would close it under the user's hands.
  if ([...select.options].map((option) => option.value).join("\n") !== names.join("\n")) {
    select.replaceChildren(...names.map((name) => new Option(name, name, false, name === chosen)));
  }
  $("#chooser").hidden = names.length < 2;
}

async function refresh() {
  const { version, pools } = await get("api/pools");
  showChoices(pools);
  const asked = chosen;
  const [hot, space] = await Promise.all([get(poolPath("hot-keys")), get(poolPath("key-space"))]);
  if (asked !== chosen) return;
  $("#version").textContent = version;
  showPool(pools.find((pool) => pool.name === chosen));
  showHotKeys(hot);
  showKeySpace(space);
  $("main").hidden = false;
  updatedAt = new Date();
}

function showFreshness(failure) {
  const stale = paused || failure !== undefined;
  const since = updatedAt ? `data is from ${updatedAt.toLocaleTimeString()}` : "no data yet";
  const text = paused ? `Paused: ${since}` : stale ? `Stale: ${since} (${failure.message})` : "Live";
  document.body.classList.toggle("stale", stale && !paused);
  if ($("#freshness").textContent !== text) $("#freshness").textContent = text;
}

async function poll() {
  if (!paused) await refresh().then(() => showFreshness(), showFreshness);
  setTimeout(poll, POLL_MS);
}

$("#pause").addEventListener("click", () => {
  paused = !paused;
  $("#pause").textContent = paused ? "Resume" : "Pause";
  if (paused) showFreshness();
});

$("#pools").addEventListener("change", (event) => {
  chosen = event.target.value;
  location.hash = new URLSearchParams({ pool: chosen });
  history = [];
  $("#answer").replaceChildren();
  $("#candidates").replaceChildren();
  refresh().catch(showFreshness);
});

$("#lookup").addEventListener("submit", async (event) => {
  event.preventDefault();
  try {
    const found = await get(poolPath(`lookup?key=${encodeURIComponent($("#key").value.trim())}`));
    const where = found.backend === null ? ["nowhere"] : ["to ", element("strong", "", ...named(found.backend))];
    $("#answer").replaceChildren(element("span", "key", found.key), " goes ", ...where, `: ${found.why}. `,
      element("span", "quiet", `As of ${new Date().toLocaleTimeString()}.`));
    $("#candidates").replaceChildren(...found.candidates.slice(0, 4).map(({ name, state, in_flight, cap }) =>
      element("li", "", ...named(name), " ", element("span", "quiet", `${state}, load ${in_flight}${cap ? ` of ${cap}` : ""}`))));
  } catch (failure) {
    $("#answer").textContent = `The look-up failed: ${failure.message}`;
    $("#candidates").replaceChildren();
  }
});

poll();

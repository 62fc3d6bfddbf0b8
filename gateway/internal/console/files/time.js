// Times, as "3 min ago" or "in 40 s", kept current. The exact time is in the tooltip.

import { h } from "./dom.js";

let skew = 0;

// setNow has times counted by the gateway's clock.
export function setNow(now) {
  skew = Date.parse(now) - Date.now();
}

function distance(time) {
  const ahead = (Date.parse(time) - Date.now() - skew) / 1000;
  const seconds = Math.abs(ahead);
  if (seconds < 5 && ahead < 1) return "just now";
  const [size, unit] = [[86400, "days"], [3600, "h"], [60, "min"]].find(([s]) => seconds >= 2 * s) ?? [1, "s"];
  const amount = `${Math.round(seconds / size)} ${unit}`;
  return ahead > 0 ? `in ${amount}` : `${amount} ago`;
}

export const relative = (time) => h("time", { class: "relative", datetime: time, title: new Date(time).toLocaleString() }, distance(time));

export const exact = (time) => h("time", { datetime: time, title: time },
  new Date(time).toLocaleString(undefined, { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" }));

setInterval(() => {
  for (const element of document.querySelectorAll("time.relative")) {
    const text = distance(element.dateTime);
    if (element.textContent !== text) element.textContent = text;
  }
}, 1000);

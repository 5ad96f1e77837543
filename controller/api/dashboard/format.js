// Figures for people.

const digits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

function scaled(value, units) {
  const rounded = Number(value.toPrecision(3));
  const power = Math.max(0, Math.min(units.length - 1, Math.floor(Math.log10(rounded) / 3)));
  return `${digits.format(rounded / 1000 ** power)} ${units[power]}`;
}

export const size = (bytes) => scaled(bytes, ["B", "kB", "MB", "GB", "TB", "PB"]);
export const rate = (bps) => scaled(bps, ["bps", "kbps", "Mbps", "Gbps", "Tbps"]);
export const count = (number) => number.toLocaleString("en");
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const percent = (fraction) => `${Math.round(100 * fraction)}%`;

export function duration(seconds) {
  if (seconds >= 7200) return `${digits.format(seconds / 3600)} h`;
  return seconds >= 120 ? `${digits.format(seconds / 60)} min` : scaled(seconds * 1000, ["ms", "s"]);
}

const MONTHS = ['jan', 'feb', 'mar', 'apr', 'may', 'jun', 'jul', 'aug', 'sep', 'oct', 'nov', 'dec'];
const DAY_NAME = '(?:mon|tue|wed|thu|fri|sat|sun)';
const LONG_DAY_NAME = '(?:mon|tues|wednes|thurs|fri|satur|sun)day';
const MONTH = `(?<month>${MONTHS.join('|')})`;
const TIME = '(?<hour>[01]\\d|2[0-3]):(?<minute>[0-5]\\d):(?<second>[0-5]\\d|60)';

/** IMF-fixdate, RFC 850 and asctime. */
const FORMS = [
  `${DAY_NAME}, (?<day>\\d\\d) ${MONTH} (?<year>\\d{4}) ${TIME} GMT`,
  `${LONG_DAY_NAME}, (?<day>\\d\\d)-${MONTH}-(?<year>\\d\\d) ${TIME} GMT`,
  `${DAY_NAME} ${MONTH} (?<day>[ \\d]\\d) ${TIME} (?<year>\\d{4})`,
].map((form) => new RegExp(`^${form}$`, 'i'));

/**
 * Reads a date in one of the three forms of RFC 9110, section 5.6.7, as milliseconds since 1970. Anything else is `NaN`,
 * whereas `Date.parse` takes even "3000" for a date.
 *
 * @example
 * const expired = !(parseHttpDate(response.headers.expires) > Date.now());
 */
export function parseHttpDate(text: string | string[] | undefined): number {
  if (text === undefined) return Number.NaN;
  for (const form of FORMS) {
    const parts = form.exec(String(text))?.groups;
    if (!parts) continue;
    const { year = '', month = '', day, hour, minute, second } = parts;
    const date = new Date(0);
    date.setUTCFullYear(fullYear(year), MONTHS.indexOf(month.toLowerCase()), Number(day));
    if (date.getUTCDate() === Number(day)) return date.setUTCHours(Number(hour), Number(minute), Number(second));
  }
  return Number.NaN;
}

/** Two digits mean the latest such year that is at most 50 years ahead. */
function fullYear(digits: string): number {
  if (digits.length === 4) return Number(digits);
  const latest = new Date().getUTCFullYear() + 50;
  return latest - ((latest - Number(digits)) % 100);
}

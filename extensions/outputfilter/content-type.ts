/** A parameter, whose value may be quoted. */
const PARAMETER = /;(?:[^;"]|"[^"]*")*/g;

const charsetOf = (parameter: string): string | undefined =>
  /^;\s*charset\s*=(.*)/i.exec(parameter)?.[1]?.replace(/["\s]/g, '').toLowerCase();

const charsetsOf = (type: string): string[] => (type.match(PARAMETER) ?? []).flatMap((one) => charsetOf(one) ?? []);

/**
 * Leaves one `Content-Type` with one charset, since clients disagree on which of two holds. What the rule wrote wins
 * over the `old` values, to which the server may have added a charset that the rule's author did not expect.
 */
export function oneContentType(values: readonly string[], old: readonly string[]): string[] {
  return values.slice(-1).map((type) => {
    const charsets = charsetsOf(type);
    if (charsets.length < 2) return type;
    const before = old.flatMap(charsetsOf);
    const kept = charsets.find((charset) => !before.includes(charset)) ?? charsets[0];
    return `${type.replace(PARAMETER, (one) => (charsetOf(one) === undefined ? one : ''))}; charset=${kept}`;
  });
}

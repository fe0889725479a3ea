/** XML text, as lines. */
export type Lines = readonly string[];

const ESCAPES: Readonly<Record<string, string>> = { '&': '&amp;', '<': '&lt;', '>': '&gt;', '"': '&quot;' };

/** XML cannot hold most control characters, even as references, so they become spaces. */
const escapeXml = (text: string): string =>
  text.replace(/[&<>"\p{Cc}\uFFFE\uFFFF]/gu, (character) => ESCAPES[character] ?? ' ');

/** An element of XML Schema's own vocabulary. Attributes whose value is `undefined` are left out. */
export function xs(name: string, attributes: Readonly<Record<string, string | undefined>>, ...content: Lines[]): Lines {
  const written = Object.entries(attributes).map(([key, value]) =>
    value === undefined ? '' : ` ${key}="${escapeXml(value)}"`,
  );
  const start = `<xs:${name}${written.join('')}`;
  const inside = content.flat().map((line) => `  ${line}`);
  return inside.length === 0 ? [`${start}/>`] : [`${start}>`, ...inside, `</xs:${name}>`];
}

/** The text that editors show for an element or an attribute. */
export function documentation(text: string | undefined): Lines {
  return text ? xs('annotation', {}, [`<xs:documentation>${escapeXml(text)}</xs:documentation>`]) : [];
}

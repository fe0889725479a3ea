import type { HeaderValue, Preference } from '../../api/request.js';

/** Splits at a separator, except between quotes. */
function split(text: string, separator: string): string[] {
  if (!text.includes('"')) return text.split(separator).map((piece) => piece.trim());
  const pieces: string[] = [];
  let start = 0;
  let quoted = false;
  for (let at = 0; at < text.length; at++) {
    if (quoted && text[at] === '\\') at++;
    else if (text[at] === '"') quoted = !quoted;
    else if (!quoted && text[at] === separator) {
      pieces.push(text.slice(start, at));
      start = at + 1;
    }
  }
  return [...pieces, text.slice(start)].map((piece) => piece.trim());
}

export function parseHeaderValue(text: string): HeaderValue {
  if (!text.includes(';')) return { value: text.trim().toLowerCase(), parameters: {} };
  const [value = '', ...rest] = split(text, ';');
  const pairs = rest.flatMap((parameter) => {
    const [, name, content = ''] = /^([^=]+)=(.*)$/.exec(parameter) ?? [];
    const unquoted = /^"(.*)"$/.exec(content.trim())?.[1]?.replace(/\\(.)/g, '$1') ?? content.trim();
    return name ? [[name.trim().toLowerCase(), unquoted] as const] : [];
  });
  return { value: value.toLowerCase(), parameters: Object.fromEntries(pairs) };
}

/** Parses an `Accept` or `Accept-*` header, best first. An item whose `q` is no number gets `malformedQuality`. */
export function parsePreferences(header: string | string[] | undefined, malformedQuality = 1): Preference[] {
  return split(String(header ?? ''), ',')
    .map(parseHeaderValue)
    .filter(({ value }) => value !== '')
    .map(({ value, parameters: { q = '1', ...parameters } }) => {
      return {
        value,
        parameters,
        quality: /^(\d+(\.\d*)?|\.\d+)$/.test(q) ? Math.min(1, Number(q)) : malformedQuality,
      };
    })
    .sort((a, b) => b.quality - a.quality);
}

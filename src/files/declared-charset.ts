/** The HTML standard asks for a declaration in the first 1024 bytes, but browsers also honour a later one. */
const HEAD_BYTES = 4096;

const XML_DECLARATION = /^<\?xml\s[^>]*?encoding\s*=\s*["']([^"'>]+)/;
const CSS_RULE = /^@charset\s+["']([^"';]+)/;
/** Comments and scripts match too, so that a tag inside them is passed over. */
const META = /<!--.*?(?:-->|$)|<script\b.*?(?:<\/script|$)|<meta[\s/]([^<>]*)/gis;
const ATTRIBUTE = /([\w-]+)(?:\s*=\s*(?:"([^"]*)"|'([^']*)'|(\S*)))?/g;

/** Whether bytes that are valid UTF-8 are meant as another charset, going by how a file of this media type says so. */
export function declaresOtherCharset(bytes: Buffer, type: string): boolean {
  // UTF-16 without a byte-order mark is valid UTF-8, as long as it holds only ASCII.
  if (bytes[0] === 0 || bytes[1] === 0) return true;
  const label = declaredLabel(bytes, type);
  return label !== undefined && isOtherCharset(label);
}

function declaredLabel(bytes: Buffer, type: string): string | undefined {
  if (!/^text\/css|html|xml/.test(type)) return undefined;
  const head = bytes.toString('latin1', 0, HEAD_BYTES);
  // A byte-order mark overrides every declaration.
  if (head.startsWith('\xef\xbb\xbf')) return undefined;
  if (type.startsWith('text/css')) return CSS_RULE.exec(head)?.[1];
  return (type.startsWith('text/html') ? metaCharset(head) : undefined) ?? XML_DECLARATION.exec(head)?.[1];
}

function metaCharset(head: string): string | undefined {
  for (const [, inside = ''] of head.matchAll(META)) {
    const attributes = new Map<string, string>();
    for (const [, name = '', ...values] of inside.toLowerCase().matchAll(ATTRIBUTE))
      attributes.set(name, values.join(''));
    const content = attributes.get('http-equiv') === 'content-type' ? attributes.get('content') : undefined;
    const value = attributes.get('charset') ?? /charset\s*=(.*)/s.exec(content ?? '')?.[1];
    const [label] = /[\w.:-]+/.exec(value ?? '') ?? [];
    if (label) return label;
  }
  return undefined;
}

/** Browsers ignore a label that they do not know, such as a template's placeholder. */
function isOtherCharset(label: string): boolean {
  try {
    return new TextDecoder(label).encoding !== 'utf-8';
  } catch {
    return false;
  }
}

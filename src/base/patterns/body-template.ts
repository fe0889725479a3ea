import type { Match } from './pattern.js';
import type { RequestValues } from './request-values.js';
import { parseGroups, parseWithValues, type TemplateOptions } from './template-parts.js';

export interface BodyTemplate {
  readonly source: string;
  /** The text, with each substitution escaped for the content type `type`. */
  expand(match: Match | undefined, request: RequestValues, type: string): string;
}

/** Without a pattern beside it, a backslash and a digit are plain text. */
export function bodyTemplate(source: string, options: TemplateOptions): BodyTemplate {
  const parts = parseWithValues(source, options, (text) =>
    options.groups === undefined ? [text] : parseGroups(text, options),
  );
  return {
    source,
    expand: (match, request, type) =>
      parts
        .map((part) => {
          if (typeof part === 'string') return part;
          if (typeof part === 'number') return escapeFor(type, match?.groups[part] ?? '');
          return escapeFor(type, Buffer.from(part.read(request), 'latin1').toString());
        })
        .join(''),
  };
}

function escapeFor(type: string, text: string): string {
  if (/^[^;]*[/+](html|xml|xsl)\s*(;|$)/i.test(type))
    return text.replace(/[&<>"'`]/g, (one) => `&#${one.charCodeAt(0)};`);
  if (!/^[^;]*(json|script)/i.test(type)) return text;
  // These escapes mean the same in JSON and in each of JavaScript's strings.
  return text.replace(
    /["'`$\\<\p{Cc}\u2028\u2029]/gu,
    (one) => `\\u${one.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

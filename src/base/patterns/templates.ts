import { percentEncode } from '../paths/path.js';
import { type BodyTemplate, bodyTemplate } from './body-template.js';
import { type FileTemplate, fileTemplate } from './file-template.js';
import { foreignVariable } from './foreign-variables.js';
import type { Match } from './pattern.js';
import type { RequestValues } from './request-values.js';
import { parseWithValues, type TemplateOptions } from './template-parts.js';
import { type UrlTemplate, urlTemplate } from './url-template.js';

/** Makes text that is safe in a header's value. */
export interface TextTemplate {
  readonly source: string;
  /** Whether it has request values at all, and whether one of them depends on the client. */
  readonly readsRequest: boolean;
  readonly personal: boolean;
  /** Without `request`, request values stay as they are written. `encode` is applied to each of them. */
  expand(match?: Match, request?: RequestValues, encode?: (value: string) => string): string;
}

/** Text with `\0` to `\9` for groups. There is one kind for each place where captured text can land. */
export interface Templates {
  url: UrlTemplate;
  file: FileTemplate;
  text: TextTemplate;
  body: BodyTemplate;
}

const COMPILERS: { [Kind in keyof Templates]: (source: string, options: TemplateOptions) => Templates[Kind] } = {
  url: urlTemplate,
  file: fileTemplate,
  text: textTemplate,
  body: bodyTemplate,
};

export function compileTemplate<Kind extends keyof Templates>(
  source: string,
  kind: Kind,
  options: TemplateOptions,
): Templates[Kind] {
  // In a body, `?resource={uri}` is a template for the client, as in WebFinger's host-meta.
  const doubted = kind === 'body' ? source.replaceAll('={uri}', '') : source;
  const foreign = foreignVariable(doubted, kind === 'url' || kind === 'file' ? 9 : (options.groups ?? -1));
  const isUseless = kind === 'file' && foreign?.hint.includes('$');
  if (foreign) options.warn?.(isUseless ? { ...foreign, hint: 'Use a group of the pattern, such as \\1.' } : foreign);
  return COMPILERS[kind](source, options);
}

function textTemplate(source: string, options: TemplateOptions): TextTemplate {
  const parts = parseWithValues(
    source.replace(/\s+/g, (run) => (run.includes('\n') ? ' ' : run)),
    options,
  );
  const values = parts.filter((part) => typeof part === 'object');
  return {
    source,
    readsRequest: values.length > 0,
    personal: values.some(({ personal }) => personal),
    expand: (match, request, encode = (value) => value) =>
      parts
        .map((part) => {
          if (typeof part === 'object') return request ? encode(part.read(request)) : part.source;
          return typeof part === 'string' ? part : (match?.groups[part] ?? '');
        })
        .join('')
        .replace(/[^\t -~\x80-\xff]/gu, percentEncode),
  };
}

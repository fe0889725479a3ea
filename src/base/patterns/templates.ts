import { percentEncode } from '../paths/path.js';
import { type FileTemplate, fileTemplate } from './file-template.js';
import type { Match } from './pattern.js';
import { parsePlainTemplate, type TemplateOptions } from './template-parts.js';
import { type UrlTemplate, urlTemplate } from './url-template.js';

/** Makes text that is safe in a header's value. */
export interface TextTemplate {
  readonly source: string;
  expand(match?: Match): string;
}

/** Text with `\0` to `\9` for groups. There is one kind for each place where captured text can land. */
export interface Templates {
  url: UrlTemplate;
  file: FileTemplate;
  text: TextTemplate;
}

const COMPILERS: { [Kind in keyof Templates]: (source: string, options: TemplateOptions) => Templates[Kind] } = {
  url: urlTemplate,
  file: fileTemplate,
  text: textTemplate,
};

export function compileTemplate<Kind extends keyof Templates>(
  source: string,
  kind: Kind,
  options: TemplateOptions,
): Templates[Kind] {
  return COMPILERS[kind](source, options);
}

function textTemplate(source: string, options: TemplateOptions): TextTemplate {
  const parts = parsePlainTemplate(
    source.replace(/\s+/g, (run) => (run.includes('\n') ? ' ' : run)),
    options,
  );
  return {
    source,
    expand: (match) =>
      parts
        .map((part) => (typeof part === 'string' ? part : (match?.groups[part] ?? '')))
        .join('')
        .replace(/[^\t -~\x80-\xff]/gu, percentEncode),
  };
}

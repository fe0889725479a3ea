import type { AttributeSpecs, AttributeValues, Context, Element, FileRule } from 'ozoned';

/** Reads `<extension>`, `<file>` and `<regexp>` children, each with the `extra` attributes too. */
export function readFileRules<const Extra extends AttributeSpecs>(
  children: readonly Element[],
  extra: Extra,
  context: Context,
): (AttributeValues<Extra> & { matches: FileRule })[] {
  type Own = Record<'ext' | 'file', string> & { regexp: { test: FileRule } };
  const read = (element: Element, own: AttributeSpecs): AttributeValues<Extra> & Own =>
    context.attributes(element, { ...own, ...extra }) as AttributeValues<Extra> & Own;

  return context.read(children, {
    extension(element) {
      const values = read(element, { ext: { required: true } });
      const suffix = `.${values.ext.replace(/^\./, '').toLowerCase()}`;
      return { ...values, matches: (path) => path.slice(-suffix.length).toLowerCase() === suffix };
    },
    file(element) {
      const values = read(element, { file: { required: true } });
      const suffix = values.file.startsWith('/') ? values.file : `/${values.file}`;
      return { ...values, matches: (path) => path.endsWith(suffix) };
    },
    regexp(element) {
      const values = read(element, { regexp: { type: 'pattern', required: true } });
      return { ...values, matches: (path: string) => values.regexp.test(path) };
    },
  });
}

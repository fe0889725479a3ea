/** Reads the format of `mime.types`: a type, then its extensions, each as `html`, `.html` or `*.html`. */
export function parseMimeTypes(file: string, text: string): Map<string, string> {
  const types = new Map<string, string>();
  for (const [index, line] of text.split('\n').entries()) {
    const [type = '', ...extensions] = line.replace(/#.*/, '').trim().split(/\s+/);
    const place = `in ${file}, line ${index + 1}`;
    if (line.includes('\0')) throw new Error(`${place} holds a NUL, as if in UTF-16; save the whole file as UTF-8`);
    if (extensions.length > 0 && !/^[!-~]+\/[!-~]+$/.test(type)) {
      throw new Error(`${place} starts with no type; expected a line such as "text/html html htm"`);
    }
    for (const extension of extensions) types.set(extension.replace(/^\*?\./, '').toLowerCase(), type);
  }
  return types;
}

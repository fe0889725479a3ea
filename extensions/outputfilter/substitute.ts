import type { Pattern, TextTemplate } from 'ozoned';

const MAX_LENGTH = 16 * 1024;

/** Rules that feed each other could otherwise double a value again and again. */
export function checkLength(text: string): void {
  if (text.length > MAX_LENGTH) throw new Error(`the header has grown beyond ${MAX_LENGTH} characters`);
}

/** Replaces every match in a header's value. */
export function substitute(text: string, pattern: Pattern, template: TextTemplate): string {
  let result = '';
  let copied = 0;
  for (let match = pattern.search(text), first = true; match; first = false) {
    const start = match.starts[0] ?? 0;
    const end = start + (match.groups[0]?.length ?? 0);
    // The empty match that follows a match is not another one: `.*` replaces a value once.
    if (first || end > copied) result += text.slice(copied, start) + template.expand(match);
    checkLength(result);
    copied = end;
    match = pattern.search(text, end > start ? end : end + 1);
  }
  return result + text.slice(copied);
}

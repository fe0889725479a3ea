const TOKEN = /\\Q.*?(?:\\E|$)|(?:\\?%[\dA-Fa-f]{2})+|\\.|./sy;
const CHARACTER = /\\x\{\w*\}|\\x\w\w|\\[0-7]{1,3}|\\.|./.source;
const NAMED_CLASS = /\[:\^?[a-z]+:\]|\\[dswDSW]|\\[pP](?:\{\^?\w*\}|\w)/.source;
const CLASS_MEMBER = new RegExp(`${NAMED_CLASS}|(?:${CHARACTER})(?:-(?!\\])(?:${CHARACTER}))?`, 'suy');

/** Splits a pattern into `\Q...\E` quotations, classes, runs of percent escapes, backslash escapes and characters. */
export function tokenize(source: string): string[] {
  const tokens: string[] = [];
  for (let start = 0; start < source.length; ) {
    const end = source[start] === '[' ? endOfClass(source, start) : endOf(TOKEN, source, start);
    tokens.push(source.slice(start, end));
    start = end;
  }
  return tokens;
}

/** A `]` that comes first is a member. */
function endOfClass(source: string, start: number): number {
  let end = start + (source[start + 1] === '^' ? 2 : 1);
  do end = endOf(CLASS_MEMBER, source, end);
  while (end < source.length && source[end] !== ']');
  return end + 1;
}

function endOf(sticky: RegExp, source: string, start: number): number {
  sticky.lastIndex = start;
  return sticky.test(source) ? sticky.lastIndex : source.length;
}

/** How many capturing groups a valid pattern of the linear engine has, without compiling it. */
export function countGroups(source: string): number {
  if (!source.includes('(')) return 0;
  const tokens = tokenize(source);
  const captures = (index: number): boolean => /^(?!\?)|^\?P?</.test(tokens.slice(index + 1, index + 4).join(''));
  return tokens.filter((token, index) => token === '(' && captures(index)).length;
}

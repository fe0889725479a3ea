/** Something that `doctor` has found. Only a `problem` makes it fail. */
export interface Finding {
  readonly level: 'problem' | 'note';
  /** Its lines, any of which may hold a file's name. */
  readonly lines: readonly string[];
  /** The command that fixes it, as a list of arguments. */
  readonly command?: readonly string[] | undefined;
  /** Marks a note that needs the owner's attention, and stands for it in a list of sites. It is never cut off. */
  readonly summary?: string;
}

/** Control characters, and those that reorder or break a line. */
const UNPRINTABLE = /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu;
const MAX_SHOWN = 100;

/** Keeps file names and servers' responses from sending escape sequences to the terminal. */
export const printable = (line: string): string => line.replace(UNPRINTABLE, '?');

/** A response's reason without its advice to run this command. */
export const withoutAdvice = (reason: string): string => reason.replace(/; [^;]*"ozoned doctor".*/, '');

/** Quotes an argument for a shell. One with unprintable characters takes the `$'...'` form. */
export function shellWord(word: string): string {
  if (/^[\w@%+:,./-]+$/.test(word)) return word;
  if (printable(word) === word) return `'${word.replaceAll("'", "'\\''")}'`;
  const octal = (text: string): string =>
    [...Buffer.from(text)].map((byte) => `\\${byte.toString(8).padStart(3, '0')}`).join('');
  return `$'${word.replace(/['\\!]/g, octal).replace(UNPRINTABLE, octal)}'`;
}

/** Prints each finding once, problems first, and returns the number of problems. */
export function printFindings(findings: readonly Finding[]): number {
  const texts = (level: Finding['level']): string[] => [
    ...new Set(findings.filter((finding) => finding.level === level && !finding.summary).map(format)),
  ];
  const problems = texts('problem');
  const all = [...problems, ...texts('note')];
  for (const text of all.slice(0, MAX_SHOWN)) console.log(`\n${text}`);
  if (all.length > MAX_SHOWN) console.log(`\n... and ${all.length - MAX_SHOWN} more`);
  const uncut = findings.filter(({ summary }) => summary);
  for (const finding of uncut) console.log(`\n${format(finding)}`);
  const { length } = problems;
  const verdict = `${length === 0 ? 'No' : length} problem${length === 1 ? '' : 's'} found`;
  console.log(`\n${verdict}${length === 0 && all.length + uncut.length > 0 ? ', but see the notes above' : ''}.`);
  return length;
}

function format({ level, lines, command }: Finding): string {
  const fix = command ? [`  ${command.map(shellWord).join(' ')}`] : [];
  return `${level}: ${[...lines.map(printable), ...fix].join('\n  ')}`;
}

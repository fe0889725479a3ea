import { formatPosition, locate, type Position } from './position.js';

/** Something wrong in a configuration: what, where, and what to do about it. */
export interface Problem {
  readonly message: string;
  readonly position?: Position | undefined;
  readonly hint?: string | undefined;
  /** Whether this warns of an access rule that cannot take effect. */
  readonly protection?: boolean;
}

const MAX_SHOWN = 100;
const EXCERPT_WIDTH = 140;
const MAX_USER_TEXT = 600;
const MAX_CREDENTIALS = 1024;
/** What stands between a URL's `://` and `@`, even with a slash that should have been escaped. `host:80/@name` is none. */
const CREDENTIALS = /(?<=:\/\/)(?:[^\s"/@:[]*:(?!\d+\/)[^\s"]*|[^\s"/]*)(?=@)/g;

/** A configuration cannot be used. The message is complete: show it without a stack trace. */
export class ConfigError extends Error {
  override readonly name = 'ConfigError';
  readonly problems: readonly Problem[];

  constructor(...problems: [Problem] | [readonly Problem[]]) {
    const all = problems.flat();
    const shown = all.slice(0, MAX_SHOWN).map((problem) => formatProblem(problem));
    if (all.length > MAX_SHOWN) shown.push(`... and ${all.length - MAX_SHOWN} more errors`);
    super(shown.join('\n\n'));
    this.problems = all;
  }
}

/** The text of anything thrown. */
export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The `code` of a system error, such as `ENOENT`. */
export function codeOf(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error && typeof error.code === 'string' ? error.code : undefined;
}

/** Why a system call failed, without the call's name and arguments. */
export function reasonOf(error: unknown): string {
  return /^(?:\w+ )?E[A-Z]+: ([^,]+)/.exec(messageOf(error))?.[1] ?? messageOf(error);
}

/** The problems that `error` stands for; an error that names no place gets `position`. */
export function problemsOf(error: unknown, position?: Position): readonly Problem[] {
  return error instanceof ConfigError ? error.problems : [{ message: messageOf(error), position }];
}

/** Shortens a problem's text, which may quote a whole value from a file that somebody else wrote. */
export function abridge({ message, hint, ...rest }: Problem): Problem {
  const short = (text: string): string =>
    text.length > MAX_USER_TEXT ? `${text.slice(0, MAX_USER_TEXT / 2)} ... ${text.slice(-MAX_USER_TEXT / 2)}` : text;
  return { ...rest, message: short(message), hint: hint && short(hint) };
}

/** The problem on one line, with its hint and without an excerpt, for logs. */
export function summarizeProblem({ message, position, hint }: Problem): string {
  return `${position ? `${formatPosition(position)}: ` : ''}${message}${hint ? `. ${hint}` : ''}`;
}

/** Formats a problem for a terminal: position and message, the source line with the error underlined, and the hint. */
export function formatProblem({ message, position, hint }: Problem): string {
  const lines = position ? [`${formatPosition(position)}: ${message}`, ...excerpt(position)] : [message];
  if (hint) lines.push(hint);
  return lines.join('\n').replace(/[^\P{Cc}\n]/gu, ' ');
}

export function formatWarning(warning: Problem): string {
  return formatProblem({ ...warning, message: `warning: ${warning.message}` });
}

function excerpt(position: Position): string[] {
  const { text } = position.source;
  const { line, column } = locate(position);
  const before = Math.min(column - 1, EXCERPT_WIDTH / 2);
  const start = position.offset - before;
  const [shown = ''] = sliceWithoutCredentials(text, start, start + EXCERPT_WIDTH).split('\n');
  const marks = '^'.repeat(Math.max(1, Math.min(position.length, shown.length - before)));
  const gutter = String(line).padStart(5);
  return [`${gutter} | ${shown}`, `${' '.repeat(gutter.length)} | ${' '.repeat(before)}${marks}`];
}

/** Excerpts end up in logs, so a URL's password is masked, also where the slice cuts through it. */
function sliceWithoutCredentials(text: string, start: number, end: number): string {
  const from = Math.max(0, start - MAX_CREDENTIALS);
  const masked = text.slice(from, end + MAX_CREDENTIALS).replace(CREDENTIALS, (found) => '*'.repeat(found.length));
  return masked.slice(start - from, end - from);
}

import { fstatSync } from 'node:fs';

/** Whether systemd has connected standard error to the journal. A child that writes elsewhere inherits the variable too. */
export function stderrIsJournal(): boolean {
  if (!process.env.JOURNAL_STREAM) return false;
  const { dev, ino } = fstatSync(2, { bigint: true });
  return process.env.JOURNAL_STREAM === `${dev}:${ino}`;
}

const PRIORITIES: Readonly<Record<string, number>> = { error: 3, warn: 4, debug: 7, trace: 7 };

/** Puts its syslog priority before each of the logger's lines. The journal removes it, and `journalctl -p` selects by it. */
export const withPriorities = (lines: string): string =>
  lines.replace(/(?<=^|\n)\{"level":"(\w+)"/g, (start, level: string) => `<${PRIORITIES[level] ?? 6}>${start}`);

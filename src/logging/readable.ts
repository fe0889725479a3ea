/** Turns the logger's JSON lines into text for a person at a terminal. */
export function readableLines(lines: string): string {
  return lines.replace(/^\{.*\}$/gm, (line) => {
    try {
      const { level, msg, err } = JSON.parse(line) as { level: string; msg?: string; err?: { stack?: string } };
      const text = `${level === 'warn' ? 'warning' : level}: ${msg ?? ''}${err?.stack ? `\n${err.stack}` : ''}`;
      return text.replace(/[^\P{Cc}\n]/gu, ' ').replaceAll('\n', '\n  ');
    } catch {
      return line;
    }
  });
}

import { resolve } from 'node:path';
import type { Problem } from '../base/diagnostics/problem.js';
import { type AttributeSpecs, readAttributes } from '../base/elements/attributes.js';
import { attributePosition, type Element } from '../base/elements/element.js';
import type { AccessLogSettings } from '../base/logging/access-log.js';
import type { LogFile } from '../base/logging/log-file.js';
import type { ConfigReader } from './reader.js';
import type { Declaration } from './schema/xsd.js';

const ATTRIBUTES = {
  format: { type: ['json', 'combined', 'off'], description: 'The format, or `off` for no log. Default: `json`.' },
  file: { description: 'The file to write. Default: the access log of `<logdir>`, `<syslog>` or standard output.' },
  omit: { description: 'Query parameters to leave out, separated by spaces. A final `*` matches any text.' },
  mask: { type: 'boolean', description: 'Shortens IPv4 addresses to 24 bits, and IPv6 addresses to 48.' },
} as const satisfies AttributeSpecs;

export const ACCESS_LOG = {
  description: 'The format, file and privacy of the access log. Also allowed in a `<host>`.',
  attributes: ATTRIBUTES,
  text: 'string',
} as const satisfies Declaration;

/** What a user of another server might write in `file`, and what to write here. */
const NOT_FILES: readonly (readonly [RegExp, string])[] = [
  [/^$|\/$/, 'Name a file, such as "log/access.log".'],
  [/^(off|none|false)$/i, 'For no log, write format="off".'],
  [/^(-|stdout|stderr)$/i, 'Without "file" and <logdir>, the log goes to standard output.'],
  [/^syslog(:|$)/i, 'Remove "file", and add <syslog>FACILITY</syslog> to <server>.'],
  [/^\|/, 'A log cannot be piped to a command. Name a file or a FIFO.'],
  [/\$[a-z(]|\{[\w.]+\}|%[a-z]/i, 'The name is not a template. Give each <host> an <accesslog>, and use logrotate.'],
];

/** A host's `<accesslog>` takes what it leaves unsaid from the server's, and adds to its `omit`. */
export function readAccessLog(
  element: Element,
  reader: ConfigReader,
  server?: { readonly accessLog: AccessLogSettings | undefined; readonly logDir: string | undefined },
): AccessLogSettings | undefined {
  const inherited = server?.accessLog;
  if (!reader.checkLeaf(element, ATTRIBUTES)) return undefined;
  const { format, file, omit, mask } = readAttributes(element, ATTRIBUTES);
  const bad = (attribute: string, message: string, hint: string): Problem => ({
    message: `bad "${attribute}" on <accesslog>: ${message}`,
    position: attributePosition(element, attribute),
    hint,
  });

  const [, instead] = NOT_FILES.find(([pattern]) => file !== undefined && pattern.test(file)) ?? [];
  if (instead) reader.problems.push(bad('file', `"${file}" does not name a file`, instead));
  const names = omit?.split(/[\s,]+/).filter(Boolean) ?? [];
  for (const name of names.filter((name) => /[=?&;#|]|\*./.test(name))) {
    const hint = 'Write names alone, as in omit="token utm_*".';
    reader.problems.push(bad('omit', `"${name}" is not the name of a parameter`, hint));
  }
  if (element.text !== '') {
    const hint = 'Use attributes, as in <accesslog file="log/access.log" format="combined"/>.';
    const problem = { message: 'the text inside <accesslog> has no effect', position: element.position, hint };
    (format ? reader.warnings : reader.problems).push(problem);
  }

  const position = attributePosition(element, 'file');
  const own = file && !instead ? { path: resolve(file), position } : undefined;
  if (own && format === 'off') {
    reader.warnings.push({ message: `with format="off", nothing is written to ${file}`, position });
  } else if (own && !file?.includes('/') && server?.logDir && server.logDir !== process.cwd()) {
    const hint = `Write "${server.logDir}/${file}", or "./${file}" to confirm.`;
    reader.warnings.push({ message: `${file} is in the working directory, not in <logdir>`, position, hint });
  }
  return {
    format: format ?? (inherited?.format === 'off' ? undefined : inherited?.format),
    file: own ?? inherited?.file,
    omit: [...(inherited?.omit ?? []), ...names],
    mask: mask ?? inherited?.mask ?? false,
  };
}

/** A folder that a `logs` attribute names. */
export interface NamedFolder {
  /** Why it cannot be used, if `ozoned check` has found that out. */
  readonly fault?: string | undefined;
}

/**
 * The folders that steps' `logs` attributes name, by path. The supervisor runs no extension, so this is how it knows that
 * a folder which a worker asks for is the administrator's choice.
 */
export function gatherLogFolders(steps: readonly Element[]): Map<string, NamedFolder> {
  const pathsIn = ({ attributes: { logs }, children }: Element): string[] => [
    ...(logs ? [resolve(logs)] : []),
    ...children.flatMap(pathsIn),
  ];
  return new Map(steps.flatMap(pathsIn).map((path) => [path, {}]));
}

/** The files that these logs write, by path. They become secrets, and none may be a file that the configuration reads. */
export function gatherLogFiles(
  logs: readonly (AccessLogSettings | undefined)[],
  reader: ConfigReader,
): Map<string, LogFile> {
  const inputs = new Set(reader.files);
  const files = new Map<string, LogFile>();
  const formats = new Map<string, string>();
  for (const { file, format = 'json' } of logs.filter((log) => log !== undefined)) {
    if (!file) continue;
    const { path, position } = file;
    reader.secrets.push(path, `${path}*`);
    if (format === 'off') continue;
    if (inputs.has(path)) reader.problems.push({ message: `the log ${path} is part of the configuration`, position });
    if ((formats.get(path) ?? format) !== format) {
      reader.warnings.push({ message: `${path} gets lines in two formats, which log analysers cannot read`, position });
    }
    formats.set(path, format);
    if (!files.has(path)) files.set(path, file);
  }
  return files;
}

import { readdirSync, realpathSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import type { Position } from '../base/diagnostics/position.js';
import { ConfigError, codeOf, type Problem, problemsOf, reasonOf } from '../base/diagnostics/problem.js';
import { nearest } from '../base/diagnostics/suggest.js';
import { readAttributes } from '../base/elements/attributes.js';
import type { Element } from '../base/elements/element.js';
import type { LogFile } from '../base/logging/log-file.js';
import { requirePackage } from '../base/require.js';
import { gatherLogFiles, gatherLogFolders, type NamedFolder } from './access-log.js';
import { decodeSource } from './decode.js';
import { type HostDeclaration, readHost } from './host.js';
import { ConfigReader } from './reader.js';
import type { Declaration } from './schema/xsd.js';
import { readServerSettings, SETTING_NAMES, type ServerSettings } from './server-settings.js';
import { maskSecrets, type SecretValues, Variables } from './variables.js';
import { parseElements } from './xml.js';

/** A configuration file. With `xml`, that text is used and `file` is only the name shown in errors. */
export interface ConfigInput {
  readonly file: string;
  readonly xml?: string | undefined;
}

/** A parsed configuration, as plain data that can be sent to a worker. No extension has been loaded yet. */
export interface Configuration {
  readonly settings: ServerSettings;
  /** `<extension>`, `<require>` and `<library>`. */
  readonly loads: readonly Element[];
  readonly hosts: readonly HostDeclaration[];
  /** The destinations that a log line may name. A worker cannot have the supervisor write to a path of its own choice. */
  readonly logFiles: ReadonlyMap<string, LogFile>;
  /** The folders in which workers can have it write sites' logs. */
  readonly logFolders: ReadonlyMap<string, NamedFolder>;
  /** The `<expect>` elements. They are read with the application, so that the supervisor needs no pattern engine. */
  readonly expects: readonly Element[];
  readonly problems: readonly Problem[];
  readonly warnings: readonly Problem[];
  /** The files and `<extconf>` folders that it refers to, including those that could not be read. */
  readonly files: readonly string[];
  readonly folders: readonly string[];
  readonly secrets: readonly string[];
  readonly secretValues: SecretValues;
  /** The warnings that may explain an error, and so are shown even when the load fails. */
  readonly clues: readonly Problem[];
}

const LIMITS = { depth: 64, elements: Number.POSITIVE_INFINITY };
const LOADS = ['extension', 'require', 'library'];
const SERVER_TAGS = [...SETTING_NAMES, ...LOADS, 'host', 'extconf', 'env', 'expect'];

export const EXTCONF = {
  description: 'Includes the files of a folder whose names end in `conf`, sorted by name.',
  text: 'string',
  attributes: { dir: { required: true, description: 'The folder. Each file is a whole `<ocsigen>` document.' } },
} as const satisfies Declaration;

/** Does not throw for an invalid configuration: its errors are in `problems`. */
export function readConfiguration(input: ConfigInput): Configuration {
  const reader = new ConfigReader();
  const variables = new Variables(reader);
  const written = readDocument(input, { reader, variables }, []);
  const elements = variables.failed ? [] : written.map((element) => variables.expand(element));
  const named = (names: readonly string[]): Element[] => elements.filter(({ name }) => names.includes(name));
  const settings = readServerSettings(named(SETTING_NAMES), reader);
  const hosts = named(['host']).map((element) => readHost(element, settings, reader));
  const logFiles = gatherLogFiles(
    [settings, ...hosts].map(({ accessLog }) => accessLog),
    reader,
  );
  const logFolders = gatherLogFolders(hosts.flatMap(({ body }) => body));

  const { warnings, files, folders, secrets } = reader;
  const { secrets: secretValues, undeclared: clues } = variables;
  const problems = reader.problems.map((problem) => maskSecrets(problem, secretValues));
  const contents = { settings, loads: named(LOADS), hosts, logFiles, logFolders, expects: named(['expect']) };
  return { ...contents, problems, warnings, clues, files, folders, secrets, secretValues };
}

interface Pass {
  readonly reader: ConfigReader;
  readonly variables: Variables;
}

/** Returns the children of a document's `<server>`, without its `<env>`, and with what each `<extconf>` includes. */
function readDocument({ file, xml }: ConfigInput, pass: Pass, within: string[], from?: Position): Element[] {
  const { reader, variables } = pass;
  try {
    const source = decodeSource(file, xml === undefined ? reader.file(file, from) : Buffer.from(xml));
    if (xml === undefined) reader.secrets.push(resolve(file));
    const [root, extra] = parseElements(source, LIMITS);
    const hint = 'The file must have the form <ocsigen><server>...</server></ocsigen>.';
    if (root?.name !== 'ocsigen' || extra) {
      const wrong = root?.name === 'ocsigen' ? extra : root;
      const message = wrong ? `<${wrong.name}> cannot stand at the top of the file` : 'the file holds no configuration';
      throw new ConfigError({ message, position: wrong?.position ?? { source, offset: 0, length: 1 }, hint });
    }
    const [server, second] = reader.children(withoutSchemaLocation(root), ['server'], () => hint);
    if (second) throw new ConfigError({ message: 'a second <server>', position: second.position, hint });
    if (!server) throw new ConfigError({ message: '<ocsigen> holds no <server>', position: root.position, hint });
    const children = reader.children(server, SERVER_TAGS, misplacedHint);
    for (const element of children) if (element.name === 'env') variables.declare(element);
    return children.flatMap((element) => {
      if (element.name === 'env') return [];
      if (element.name !== 'extconf') return [element];
      return reader.attempt(element, () => readExtconf(variables.expand(element), pass, within)) ?? [];
    });
  } catch (error) {
    reader.problems.push(...problemsOf(error, from));
    return [];
  }
}

/** These two attributes tell an editor where the schema is. The server never opens it. */
function withoutSchemaLocation(root: Element): Element {
  const { 'xmlns:xsi': _namespace, 'xsi:noNamespaceSchemaLocation': _location, ...attributes } = root.attributes;
  return { ...root, attributes };
}

function misplacedHint(name: string): string | undefined {
  return nearest(name, SERVER_TAGS) ? undefined : 'Sites and steps belong inside a <host>.';
}

function readExtconf(element: Element, pass: Pass, within: string[]): Element[] {
  const { reader } = pass;
  if (!reader.checkLeaf(element, EXTCONF.attributes)) return [];
  const { dir } = readAttributes(element, EXTCONF.attributes);
  const { position } = element;
  reader.folders.push(resolve(dir));
  let names: string[];
  try {
    // Not a glob: that would skip an unreadable folder or a dangling link, and so drop hosts silently.
    names = readdirSync(dir);
  } catch (error) {
    const problem = { message: `cannot read the folder ${dir}: ${reasonOf(error)}`, position };
    if (codeOf(error) === 'ENOENT') reader.warnings.push(problem);
    else reader.problems.push(problem);
    return [];
  }
  const real = realpathSync(dir);
  if (within.includes(real)) throw new Error(`${dir} includes itself`);
  const { globSync } = requirePackage<typeof import('tinyglobby')>('tinyglobby');
  const folders = globSync('*conf', { cwd: dir, onlyDirectories: true, expandDirectories: false });
  return names
    .filter((name) => name.endsWith('conf') && !name.startsWith('.') && !folders.includes(`${name}/`))
    .filter((name) => name.endsWith('.conf') || isConfiguration(join(dir, name), reader, position))
    .sort()
    .flatMap((name) => readDocument({ file: join(dir, name) }, pass, [...within, real], position));
}

/** Ocsigen also includes a name such as `site-conf`. As that may be any kind of file, another kind is only skipped. */
function isConfiguration(file: string, reader: ConfigReader, position: Position): boolean {
  let reason = 'it holds no <ocsigen>';
  try {
    if (!statSync(file).isFile()) reason = 'it is not a regular file';
    else if (decodeSource(file, reader.file(file)).text.includes('<ocsigen')) return true;
  } catch (error) {
    reason = reasonOf(error);
  }
  reader.warnings.push({ message: `skipping ${file}: ${reason}`, position });
  return false;
}

import { readdirSync, realpathSync } from 'node:fs';
import { join, resolve } from 'node:path';
import type { Position } from '../diagnostics/position.js';
import { ConfigError, codeOf, type Problem, problemsOf, reasonOf } from '../diagnostics/problem.js';
import { nearest } from '../diagnostics/suggest.js';
import { readAttributes } from '../elements/attributes.js';
import type { Element } from '../elements/element.js';
import { requirePackage } from '../packages/require.js';
import { decodeSource } from './decode.js';
import { type HostDeclaration, readHost } from './host.js';
import { ConfigReader } from './reader.js';
import { readServerSettings, SETTING_NAMES, type ServerSettings } from './server-settings.js';
import { parseElements } from './xml.js';

const { globSync } = requirePackage<typeof import('tinyglobby')>('tinyglobby');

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
  readonly problems: readonly Problem[];
  readonly warnings: readonly Problem[];
  /** The files and `<extconf>` folders that it refers to, including those that could not be read. */
  readonly files: readonly string[];
  readonly folders: readonly string[];
  readonly secrets: readonly string[];
}

const LIMITS = { depth: 64, elements: Number.POSITIVE_INFINITY };
const LOADS = ['extension', 'require', 'library'];
const SERVER_TAGS = [...SETTING_NAMES, ...LOADS, 'host', 'extconf'];
const EXTCONF_ATTRIBUTES = { dir: { required: true } } as const;

/** Does not throw for an invalid configuration: its errors are in `problems`. */
export function readConfiguration(input: ConfigInput): Configuration {
  const reader = new ConfigReader();
  const elements = readDocument(input, reader, []);
  const named = (names: readonly string[]): Element[] => elements.filter(({ name }) => names.includes(name));
  const settings = readServerSettings(named(SETTING_NAMES), reader);
  const hosts = named(['host']).map((element) => readHost(element, settings, reader));

  const { problems, warnings, files, folders, secrets } = reader;
  return { settings, loads: named(LOADS), hosts, problems, warnings, files, folders, secrets };
}

/** Returns the children of a document's `<server>`, with each `<extconf>` replaced by the elements that it includes. */
function readDocument({ file, xml }: ConfigInput, reader: ConfigReader, within: string[], from?: Position): Element[] {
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
    const [server, second] = reader.children(root, ['server'], () => hint);
    if (second) throw new ConfigError({ message: 'a second <server>', position: second.position, hint });
    if (!server) throw new ConfigError({ message: '<ocsigen> holds no <server>', position: root.position, hint });
    return reader.children(server, SERVER_TAGS, misplacedHint).flatMap((element) => {
      if (element.name !== 'extconf') return [element];
      return reader.attempt(element, () => readExtconf(element, reader, within)) ?? [];
    });
  } catch (error) {
    reader.problems.push(...problemsOf(error, from));
    return [];
  }
}

function misplacedHint(name: string): string | undefined {
  return nearest(name, SERVER_TAGS) ? undefined : 'Sites and steps belong inside a <host>.';
}

function readExtconf(element: Element, reader: ConfigReader, within: string[]): Element[] {
  if (!reader.checkLeaf(element, EXTCONF_ATTRIBUTES)) return [];
  const { dir } = readAttributes(element, EXTCONF_ATTRIBUTES);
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
  const folders = globSync('*.conf', { cwd: dir, onlyDirectories: true, expandDirectories: false });
  return names
    .filter((name) => /^[^.].*\.conf$/.test(name) && !folders.includes(`${name}/`))
    .sort()
    .flatMap((name) => readDocument({ file: join(dir, name) }, reader, [...within, real], position));
}

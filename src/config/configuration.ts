import { readdirSync, realpathSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { globSync } from 'tinyglobby';
import type { Position } from '../diagnostics/position.js';
import { ConfigError, codeOf, type Problem, problemsOf, reasonOf } from '../diagnostics/problem.js';
import { nearest } from '../diagnostics/suggest.js';
import { readAttributes } from '../elements/attributes.js';
import type { Element } from '../elements/element.js';
import { decodeSource } from './decode.js';
import { type HostDeclaration, readHost } from './host.js';
import { Reading } from './reading.js';
import { readServerSettings, SETTING_NAMES, type ServerSettings } from './server-settings.js';
import { parseElements } from './xml.js';

/** A file, or text that stands in for one under that name. */
export interface ConfigInput {
  readonly file: string;
  readonly xml?: string | undefined;
}

/** All that a configuration says, as plain data that can be sent to a worker. No extension has seen it yet. */
export interface Configuration {
  readonly settings: ServerSettings;
  /** `<extension>`, `<require>` and `<library>`. */
  readonly loads: readonly Element[];
  readonly hosts: readonly HostDeclaration[];
  readonly problems: readonly Problem[];
  readonly warnings: readonly Problem[];
  /** The files and `<extconf>` folders that it was read from, or could not be. */
  readonly files: readonly string[];
  readonly folders: readonly string[];
  readonly secrets: readonly string[];
}

const LIMITS = { depth: 64, elements: Number.POSITIVE_INFINITY };
const LOADS = ['extension', 'require', 'library'];
const SERVER_TAGS = [...SETTING_NAMES, ...LOADS, 'host', 'extconf'];
const EXTCONF_ATTRIBUTES = { dir: { required: true } } as const;

/** Never throws for a faulty configuration: what is wrong is in `problems`. */
export function readConfiguration(input: ConfigInput): Configuration {
  const reading = new Reading();
  const elements = readDocument(input, reading, []);
  const named = (names: readonly string[]): Element[] => elements.filter(({ name }) => names.includes(name));
  const settings = readServerSettings(named(SETTING_NAMES), reading);
  const hosts = named(['host']).map((element) => readHost(element, settings, reading));

  const secure = settings.ports.find(({ ssl }) => ssl);
  if (secure && !settings.tls && !hosts.some(({ tls }) => tls) && reading.problems.length === 0) {
    const hint = 'Add <ssl><certificate>FILE</certificate><privatekey>FILE</privatekey></ssl> inside <server>.';
    reading.problems.push({ message: 'an HTTPS port needs a certificate', position: secure.position, hint });
  }
  const { problems, warnings, files, folders, secrets } = reading;
  return { settings, loads: named(LOADS), hosts, problems, warnings, files, folders, secrets };
}

/** What stands inside a document's `<server>`, with each `<extconf>` replaced by what it includes. */
function readDocument({ file, xml }: ConfigInput, reading: Reading, within: string[], from?: Position): Element[] {
  try {
    const source = decodeSource(file, xml === undefined ? reading.file(file, from) : Buffer.from(xml));
    if (xml === undefined) reading.secrets.push(resolve(file));
    const [root, extra] = parseElements(source, LIMITS);
    const hint = 'The file must have the form <ocsigen><server>...</server></ocsigen>.';
    if (root?.name !== 'ocsigen' || extra) {
      const wrong = root?.name === 'ocsigen' ? extra : root;
      const message = wrong ? `<${wrong.name}> cannot stand at the top of the file` : 'the file holds no configuration';
      throw new ConfigError({ message, position: wrong?.position ?? { source, offset: 0, length: 1 }, hint });
    }
    const [server, second] = reading.children(root, ['server'], () => hint);
    if (second) throw new ConfigError({ message: 'a second <server>', position: second.position, hint });
    if (!server) throw new ConfigError({ message: '<ocsigen> holds no <server>', position: root.position, hint });
    return reading.children(server, SERVER_TAGS, misplacedHint).flatMap((element) => {
      if (element.name !== 'extconf') return [element];
      return reading.attempt(element, () => readExtconf(element, reading, within)) ?? [];
    });
  } catch (error) {
    reading.problems.push(...problemsOf(error, from));
    return [];
  }
}

function misplacedHint(name: string): string | undefined {
  return nearest(name, SERVER_TAGS) ? undefined : 'Sites and steps belong inside a <host>.';
}

function readExtconf(element: Element, reading: Reading, within: string[]): Element[] {
  if (!reading.checkLeaf(element, EXTCONF_ATTRIBUTES)) return [];
  const { dir } = readAttributes(element, EXTCONF_ATTRIBUTES);
  const { position } = element;
  reading.folders.push(resolve(dir));
  let names: string[];
  try {
    // A glob passes over a folder that it cannot read, and over a dangling link, which would drop hosts silently.
    names = readdirSync(dir);
  } catch (error) {
    const problem = { message: `cannot read the folder ${dir}: ${reasonOf(error)}`, position };
    (codeOf(error) === 'ENOENT' ? reading.warnings : reading.problems).push(problem);
    return [];
  }
  const real = realpathSync(dir);
  if (within.includes(real)) throw new Error(`${dir} includes itself`);
  const folders = globSync('*.conf', { cwd: dir, onlyDirectories: true, expandDirectories: false });
  return names
    .filter((name) => /^[^.].*\.conf$/.test(name) && !folders.includes(`${name}/`))
    .sort()
    .flatMap((name) => readDocument({ file: join(dir, name) }, reading, [...within, real], position));
}

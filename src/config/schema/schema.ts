import type { ElementSpec, Extension } from '../../api/extension.js';
import { EXPECT_ATTRIBUTES } from '../expectation.js';
import { BODY_LIMIT, SETTINGS, SSL } from './settings.js';
import { anyCase, oneOf } from './values.js';
import { type Declaration, type Declarations, type NamedLists, writeXsd } from './xsd.js';

interface SchemaSources {
  readonly builtIns: readonly Extension[];
  /** What a configuration loads. Its tags replace those of built-ins that have the same name. */
  readonly loaded?: readonly Extension[];
  /** Whether the configuration has an `<extension>` whose children nothing reads, as one for OCaml code may. */
  readonly hasIgnoredChildren?: boolean;
}

const HOST_PORT = { type: 'integer', min: 1, max: 65535 } as const;

const HOST_ATTRIBUTES: Declaration['attributes'] = {
  hostfilter: { default: '*', description: 'Host names separated by spaces, with * wildcards and an optional :PORT.' },
  charset: { type: 'charset', description: 'The charset to announce for text files of this host.' },
  defaulthostname: { description: "The host's name in absolute URLs, under usedefaulthostname." },
  defaulthttpport: { ...HOST_PORT, description: 'The HTTP port in absolute URLs.' },
  defaulthttpsport: { ...HOST_PORT, description: 'The HTTPS port in absolute URLs and in redirects to HTTPS.' },
  defaultprotocol: { type: ['http', 'https'], description: 'With https, absolute URLs always use HTTPS.' },
};

const SITE_ATTRIBUTES: Declaration['attributes'] = {
  path: { description: 'The path below the enclosing site, in whole segments. An empty one matches every path.' },
  dir: { description: 'Another name for path.' },
  charset: { type: 'charset', description: 'The charset to announce for text files of this site.' },
};

const ENV: Declaration = {
  description: 'Declares a value from the environment or a file, for which ${NAME} then stands.',
  attributes: {
    name: { required: true, description: 'The name of the environment variable.' },
    default: { description: 'The value to use if there is no other.' },
    file: { description: 'A file that holds the value, such as a secret. If it exists, it comes first.' },
  },
};

const EXTCONF: Declaration = {
  description: 'Includes the configuration files of a folder, in the order of their names.',
  text: 'string',
  attributes: { dir: { required: true, description: 'The folder. Each file in it is a whole ocsigen document.' } },
};

const EXPECT: Declaration = {
  description: 'States what a request must get. If that does not hold, check fails and a reload is refused.',
  attributes: EXPECT_ATTRIBUTES,
};

/** An XML Schema for configurations that use these extensions. */
export function schemaOf(sources: SchemaSources): string {
  const { server, lists } = declarationsOf(sources);
  return writeXsd(server, lists);
}

export function declarationsOf(sources: SchemaSources): { server: Declaration; lists: NamedLists } {
  const extensions = [...sources.builtIns, ...(sources.loaded ?? [])];
  const tags = mapValues(
    extensions.flatMap(({ tags = {} }) => Object.entries(tags)),
    openIfUndeclared,
  );
  const methods = mapValues(
    extensions.flatMap(({ provides }) => Object.entries(provides?.passwordMethods ?? {})),
    (method) => ({ ...openIfUndeclared(method), attributes: method.attributes ?? 'any' }),
  );

  const insideSite: Record<string, Declaration> = { maxrequestbodysize: BODY_LIMIT, ...tags };
  const site = {
    description: 'Runs its steps for the requests below a path. Sites may nest.',
    attributes: SITE_ATTRIBUTES,
    children: insideSite,
  };
  insideSite.site = site;
  const host = {
    description: 'A virtual host. A request meets the steps of each matching host in order, until one responds.',
    attributes: HOST_ATTRIBUTES,
    children: { ...insideSite, ssl: SSL },
  };
  const server = {
    description: 'Holds the settings, the extensions to load, and the hosts.',
    children: {
      ...SETTINGS,
      env: ENV,
      ...loadingElements(sources, extensions),
      extconf: EXTCONF,
      host,
      expect: EXPECT,
    },
  };
  return { server, lists: { steps: { ...tags, site }, 'password-methods': methods } };
}

function mapValues<T>(entries: readonly [string, T][], declare: (value: T) => Declaration): Declarations {
  return Object.fromEntries(entries.map(([name, value]) => [name, declare(value)]));
}

function openIfUndeclared({ description, attributes, children, text }: ElementSpec): Declaration {
  return { description, attributes, text, children: children ?? (text === undefined ? 'any' : {}) };
}

function loadingElements(sources: SchemaSources, extensions: readonly Extension[]): Declarations {
  const names = oneOf(['*', ...sources.builtIns.map(({ name }) => name)], 'built-in-extension');
  const ocaml = `(${anyCase('eliom')}|${anyCase('ocsipersist')})([^A-Za-z0-9_].*)?`;
  const common: Declaration = {
    attributes: {
      name: {
        value: { ...names, patterns: [...(names.patterns ?? []), ocaml, ''] },
        description: 'A built-in extension, or * to load each one when its tag is first used.',
      },
      module: { description: 'A JavaScript or TypeScript file.' },
      package: { description: 'An npm package.' },
      'findlib-package': { description: "Ocsigen's name for a built-in, such as ocsigenserver.ext.staticmod." },
    },
    children: sources.hasIgnoredChildren ? 'any' : setupChildren(extensions),
    text: 'string',
  };
  return {
    extension: { ...common, description: 'Loads an extension. Its children are settings for that extension.' },
    require: { ...common, description: 'Another name for extension.' },
    library: { ...common, description: 'Loads a module for its effects. It need not be an extension.' },
  };
}

/** In XML Schema 1.0 children cannot depend on an attribute, so each `<extension>` may hold those of any extension. */
function setupChildren(extensions: readonly Extension[]): Declarations | 'any' {
  if (extensions.some(({ setup, children }) => setup && !children)) return 'any';
  const all = new Map<string, Declaration>();
  for (const [name, child] of [...new Set(extensions)].flatMap(({ children = {} }) => Object.entries(children))) {
    all.set(name, all.has(name) ? { attributes: 'any', children: 'any' } : child);
  }
  return Object.fromEntries(all);
}

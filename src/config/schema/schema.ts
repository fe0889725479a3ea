import type { ElementSpec, Extension } from '../../api/extension.js';
import { ACCESS_LOG } from '../access-log.js';
import { EXTCONF } from '../configuration.js';
import { EXPECT } from '../expectation.js';
import { HOST } from '../host.js';
import { SETTING_ELEMENTS } from '../server-settings.js';
import { SITE, SITE_BODY_LIMIT } from '../site.js';
import { SSL } from '../tls.js';
import { ENV } from '../variables.js';
import { anyCase, oneOf } from './values.js';
import { type Declaration, type Declarations, type NamedLists, writeXsd } from './xsd.js';

interface SchemaSources {
  readonly builtIns: readonly Extension[];
  /** What a configuration loads. Its tags replace those of built-ins that have the same name. */
  readonly loaded?: readonly Extension[];
  /** Whether the configuration has an `<extension>` whose children nothing reads, as one for OCaml code may. */
  readonly hasIgnoredChildren?: boolean;
}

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

  const insideSite: Record<string, Declaration> = { maxrequestbodysize: SITE_BODY_LIMIT, ...tags };
  const site = { ...SITE, children: insideSite };
  insideSite.site = site;
  const host = { ...HOST, children: { ...insideSite, ssl: SSL, accesslog: ACCESS_LOG } };
  const server = {
    description: 'Holds the settings, the extensions to load, and the hosts.',
    children: {
      ...SETTING_ELEMENTS,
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
        description: 'A built-in extension, or `*` for each one whose tags are used.',
      },
      module: { description: 'A JavaScript or TypeScript file.' },
      package: { description: 'An npm package.' },
      'findlib-package': { description: "Ocsigen's name for a built-in, such as `ocsigenserver.ext.staticmod`." },
    },
    children: sources.hasIgnoredChildren ? 'any' : setupChildren(extensions),
    text: 'string',
  };
  return {
    extension: { ...common, description: 'Loads an extension. Its children are settings for that extension.' },
    require: { ...common, description: 'Another name for `<extension>`.' },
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

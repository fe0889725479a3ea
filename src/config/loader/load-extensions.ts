import { resolve } from 'node:path';
import type { Extension } from '../../api/extension.js';
import type { Position } from '../../base/diagnostics/position.js';
import { ConfigError, messageOf, type Problem, problemsOf } from '../../base/diagnostics/problem.js';
import { nearest } from '../../base/diagnostics/suggest.js';
import type { Element } from '../../base/elements/element.js';
import { builtInNames, builtInsFor, builtInTags, importBuiltIn } from './built-ins.js';
import { importFile, importPackage, prepareImports, watchFile } from './importer.js';
import { readSpecifier, type Specifier } from './specifier.js';
import { validateExtension } from './validate.js';

/** An OCaml module or package that was left out. */
export interface Skipped {
  readonly name: string;
  readonly position: Position;
}

interface ImportedLines {
  readonly lines: [Element, Extension | '*'][];
  readonly skipped: Skipped[];
  loadFailed: boolean;
}

export interface LoadedExtensions {
  /** In load order, each with the elements that named it. */
  readonly extensions: ReadonlyMap<Extension, readonly Element[]>;
  readonly tags: ReadonlyMap<string, Extension>;
  readonly problems: readonly Problem[];
  readonly warnings: readonly Problem[];
  readonly skipped: readonly Skipped[];
  /** Whether there is an `<extension name="*"/>`. */
  readonly loadsAnyBuiltIn: boolean;
  /** Whether a file or package could not be loaded, so that its tags are unknown. */
  readonly loadFailed: boolean;
}

/** The parts of a configuration that tell which extensions it needs. */
interface ExtensionSources {
  readonly loads: readonly Element[];
  readonly hosts: readonly { readonly body: readonly Element[] }[];
}

/** Imports what the configuration names. `given` are extensions that a program hands over itself; they come first. */
export async function loadExtensions(
  { loads, hosts }: ExtensionSources,
  given: readonly unknown[],
): Promise<LoadedExtensions> {
  const extensions = new Map<Extension, Element[]>();
  const tags = new Map<string, Extension>();
  const problems: Problem[] = [];

  const add = async (extension: Extension, ...elements: Element[]): Promise<void> => {
    for (const name of extension.requires ?? []) await add(await importBuiltIn(name));
    const earlier = extensions.get(extension);
    if (!earlier) {
      if ([...extensions.keys()].some(({ name }) => name === extension.name)) {
        throw new Error(`another extension is already named "${extension.name}"`);
      }
      for (const [tag, { yields }] of Object.entries(extension.tags ?? {})) {
        const other = tags.get(tag);
        if (!other || other.tags?.[tag]?.yields) tags.set(tag, extension);
        else if (!yields) throw new Error(`both ${other.name} and ${extension.name} have the tag <${tag}>`);
      }
    }
    extensions.set(extension, [...(earlier ?? []), ...elements]);
  };

  const attempt = ({ position }: Element, work: () => Promise<void>): Promise<unknown> =>
    work().catch((error: unknown) => problems.push(...problemsOf(error, position)));

  for (const extension of given) await add(validateExtension(extension));
  // Everything is imported before anything is added, since `*` must leave out the tags that later lines bring.
  const { lines, skipped, loadFailed } = await importLines(loads, problems);
  const named = [...extensions.keys(), ...lines.flatMap(([, extension]) => (extension === '*' ? [] : [extension]))];
  for (const [element, extension] of lines) {
    await attempt(element, async () => {
      if (extension !== '*') return add(extension, element);
      for (const name of await missingBuiltIns(hosts, named)) await add(await importBuiltIn(name), element);
    });
  }
  for (const [name, element] of requiredByTags(hosts, [...extensions.keys()])) {
    await attempt(element, async () => add(await importBuiltIn(name)));
  }
  const needed = new Map<Extension, Element[]>();
  for (const element of elementsOf(hosts)) {
    await attempt(element, async () => {
      const { extension, files = [] } = tags.get(element.name)?.tags?.[element.name]?.needs?.(element) ?? {};
      if (extension) needed.set(validateExtension(extension), []);
      for (const file of files) watchFile(resolve(file));
    });
  }
  const loadsAnyBuiltIn = lines.some(([, extension]) => extension === '*');
  return {
    extensions: new Map([...needed, ...extensions]),
    tags,
    problems,
    warnings: skipped.map(skipWarning),
    skipped,
    loadsAnyBuiltIn,
    loadFailed,
  };
}

/** Imports what each line names, and adds the errors to `problems`. */
async function importLines(loads: readonly Element[], problems: Problem[]): Promise<ImportedLines> {
  const imported: ImportedLines = { lines: [], skipped: [], loadFailed: false };
  for (const element of loads) {
    let specifier: Specifier | undefined;
    try {
      specifier = readSpecifier(element);
      if (specifier.kind === 'ocaml') imported.skipped.push({ name: specifier.name, position: element.position });
      else if (specifier.kind === 'any-built-in') imported.lines.push([element, '*']);
      else {
        const extension = await load(specifier, element);
        if (extension) imported.lines.push([element, extension]);
      }
    } catch (error) {
      if (specifier) imported.loadFailed = true;
      problems.push(...problemsOf(error, element.position));
    }
  }
  return imported;
}

function skipWarning({ name, position }: Skipped): Problem {
  const guess = nearest(name.split('.').at(-1) ?? '', builtInNames());
  const hint = guess && `Did you mean the built-in "${guess}"?`;
  return { message: `skipping ${name}: ozoned cannot load OCaml code`, position, hint };
}

/** Every element inside the hosts, in document order. */
function elementsOf(hosts: ExtensionSources['hosts']): Element[] {
  const withDescendants = (element: Element): Element[] => [element, ...element.children.flatMap(withDescendants)];
  return hosts.flatMap(({ body }) => body.flatMap(withDescendants));
}

/** The built-ins for the tags in use that none of the `named` extensions has. */
async function missingBuiltIns(hosts: ExtensionSources['hosts'], named: readonly Extension[]): Promise<string[]> {
  const foreign = named.filter(({ name }) => !builtInNames().includes(name));
  const taken = new Set(foreign.flatMap(({ tags = {} }) => Object.keys(tags)));
  const used = new Set(elementsOf(hosts).map(({ name }) => name));
  const needed = await builtInsFor([...used].filter((tag) => !taken.has(tag)));
  return needed.filter((name) => !named.some((extension) => extension.name === name));
}

/** The built-ins that the tags in use require, each with the first element that does. */
function requiredByTags(hosts: ExtensionSources['hosts'], extensions: readonly Extension[]): Map<string, Element> {
  const tags = new Map(extensions.flatMap((extension) => Object.entries(extension.tags ?? {})));
  const required = new Map<string, Element>();
  for (const element of elementsOf(hosts)) {
    const { requires = [], attributes } = tags.get(element.name) ?? {};
    const byAttributes = Object.keys(element.attributes).flatMap((name) => attributes?.[name]?.requires ?? []);
    for (const name of [...requires, ...byAttributes]) if (!required.has(name)) required.set(name, element);
  }
  return required;
}

/** Imports the server's own modules that a configuration needs, and runs no third-party code. */
export async function preload({ loads, hosts }: ExtensionSources): Promise<void> {
  // This reads their folder, once.
  builtInNames();
  const builtIns: Extension[] = [];
  for (const element of loads) {
    try {
      const { kind, name } = readSpecifier(element);
      if (kind === 'built-in') builtIns.push(await importBuiltIn(name));
      else if (kind === 'any-built-in')
        builtIns.push(...(await Promise.all((await missingBuiltIns(hosts, [])).map(importBuiltIn))));
      else if (kind !== 'ocaml') await prepareImports();
    } catch {
      // `loadExtensions` reports it.
    }
  }
  const required = [...builtIns.flatMap(({ requires = [] }) => requires), ...requiredByTags(hosts, builtIns).keys()];
  await Promise.allSettled([...required.map(importBuiltIn), builtInTags()]);
}

async function load(specifier: Specifier, { name, position }: Element): Promise<Extension | undefined> {
  try {
    if (specifier.kind === 'built-in') return await importBuiltIn(specifier.name);
    const exported = await (specifier.kind === 'package'
      ? importPackage(specifier.name, specifier.from)
      : importFile(specifier.name));
    // A library is imported for its effects, and need not be an extension.
    return name === 'library' && exported === undefined ? undefined : validateExtension(exported);
  } catch (error) {
    // An error with a place in the extension's code is shown there.
    if (error instanceof ConfigError) throw error;
    throw new ConfigError({ message: `cannot load ${specifier.name}: ${messageOf(error)}`, position });
  }
}

import type { Extension } from '../api/extension.js';
import { ConfigError, messageOf, type Problem, problemsOf } from '../diagnostics/problem.js';
import { nearest } from '../diagnostics/suggest.js';
import type { Element } from '../elements/element.js';
import { builtInNames, importBuiltIn } from './built-ins.js';
import { importFile, importPackage, installHooks } from './importer.js';
import { readSpecifier, type Specifier } from './specifier.js';
import { validateExtension } from './validate.js';

export interface LoadedExtensions {
  /** In load order, each with the elements that named it. */
  readonly extensions: ReadonlyMap<Extension, readonly Element[]>;
  readonly tags: ReadonlyMap<string, Extension>;
  readonly problems: readonly Problem[];
  readonly warnings: readonly Problem[];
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
  const warnings: Problem[] = [];

  const add = async (extension: Extension, ...elements: Element[]): Promise<void> => {
    for (const name of extension.requires ?? []) await add(await importBuiltIn(name));
    const earlier = extensions.get(extension);
    if (!earlier) {
      if ([...extensions.keys()].some(({ name }) => name === extension.name)) {
        throw new Error(`another extension is already named "${extension.name}"`);
      }
      for (const tag of Object.keys(extension.tags ?? {})) {
        if (tags.has(tag)) throw new Error(`both ${tags.get(tag)?.name} and ${extension.name} have the tag <${tag}>`);
        tags.set(tag, extension);
      }
    }
    extensions.set(extension, [...(earlier ?? []), ...elements]);
  };

  for (const extension of given) await add(validateExtension(extension));
  for (const element of loads) {
    const { position } = element;
    try {
      const specifier = readSpecifier(element);
      if (specifier.kind === 'ocaml') {
        const guess = nearest(specifier.name.split('.').at(-1) ?? '', builtInNames());
        const hint = guess && `Did you mean the built-in "${guess}"?`;
        warnings.push({ message: `skipping ${specifier.name}: ozoned cannot load OCaml code`, position, hint });
        continue;
      }
      const extension = await load(specifier, element);
      if (extension) await add(extension, element);
    } catch (error) {
      problems.push(...problemsOf(error, position));
    }
  }
  for (const [name, { position }] of requiredByTags(hosts, [...extensions.keys()])) {
    await add(await importBuiltIn(name)).catch((error: unknown) => problems.push(...problemsOf(error, position)));
  }
  return { extensions, tags, problems, warnings };
}

/** The built-ins that the tags in use require, each with the first element that does. */
function requiredByTags(hosts: ExtensionSources['hosts'], extensions: readonly Extension[]): Map<string, Element> {
  const tags = new Map(extensions.flatMap((extension) => Object.entries(extension.tags ?? {})));
  const required = new Map<string, Element>();
  const visit = (element: Element): void => {
    for (const name of tags.get(element.name)?.requires ?? []) if (!required.has(name)) required.set(name, element);
    element.children.forEach(visit);
  };
  for (const { body } of hosts) body.forEach(visit);
  return required;
}

/** Imports the server's own modules that a configuration needs, and runs no third-party code. */
export async function preload({ loads, hosts }: ExtensionSources): Promise<void> {
  const builtIns: Extension[] = [];
  for (const element of loads) {
    try {
      const { kind, name } = readSpecifier(element);
      if (kind === 'built-in') builtIns.push(await importBuiltIn(name));
      else if (kind !== 'ocaml') installHooks();
    } catch {
      // `loadExtensions` reports it.
    }
  }
  const required = [...builtIns.flatMap(({ requires = [] }) => requires), ...requiredByTags(hosts, builtIns).keys()];
  await Promise.allSettled(required.map(importBuiltIn));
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
    throw new ConfigError({ message: `cannot load ${specifier.name}: ${messageOf(error)}`, position });
  }
}

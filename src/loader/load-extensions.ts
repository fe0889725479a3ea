import type { Element } from '../chain/element.js';
import type { Extension } from '../chain/extension.js';
import { ConfigError, messageOf, type Problem, problemsOf } from '../diagnostics/problem.js';
import { nearest } from '../diagnostics/suggest.js';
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

/** Imports what the elements name. `given` are extensions that a program hands over itself; they come first. */
export async function loadExtensions(loads: readonly Element[], given: readonly unknown[]): Promise<LoadedExtensions> {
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
  return { extensions, tags, problems, warnings };
}

/** Reads in as much of the server's own code as these elements need, and runs none of anybody else's. */
export async function preload(loads: readonly Element[]): Promise<void> {
  for (const element of loads) {
    try {
      const { kind, name } = readSpecifier(element);
      if (kind === 'built-in') await Promise.all((await importBuiltIn(name)).requires?.map(importBuiltIn) ?? []);
      else if (kind !== 'ocaml') installHooks();
    } catch {
      // `loadExtensions` reports it.
    }
  }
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

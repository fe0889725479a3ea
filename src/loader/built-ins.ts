import { dirname } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Extension } from '../api/extension.js';
import { requirePackage } from '../packages/require.js';

const { globSync } = requirePackage<typeof import('tinyglobby')>('tinyglobby');

const FOLDER = new URL('../../extensions/', import.meta.url);

let names: readonly string[] | undefined;

export function builtInNames(): readonly string[] {
  names ??= globSync('*/index.js', { cwd: fileURLToPath(FOLDER) })
    .map(dirname)
    .sort();
  return names;
}

export async function importBuiltIn(name: string): Promise<Extension> {
  const module = (await import(new URL(`${name}/index.js`, FOLDER).href)) as { default: Extension };
  return module.default;
}

let tags: Promise<ReadonlyMap<string, string>> | undefined;

/** Maps each tag to its built-in extension. This imports all of them, so use it only for error messages. */
export function builtInTags(): Promise<ReadonlyMap<string, string>> {
  tags ??= Promise.all(builtInNames().map(importBuiltIn)).then(
    (all) => new Map(all.flatMap(({ name, tags = {} }) => Object.keys(tags).map((tag) => [tag, name] as const))),
  );
  return tags;
}

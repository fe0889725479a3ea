import { existsSync, readdirSync } from 'node:fs';
import type { Extension } from '../../api/extension.js';

const FOLDER = new URL('../../../extensions/', import.meta.url);

let names: readonly string[] | undefined;

export function builtInNames(): readonly string[] {
  names ??= readdirSync(FOLDER)
    .filter((name) => existsSync(new URL(`${name}/index.js`, FOLDER)))
    .sort();
  return names;
}

export async function importBuiltIn(name: string): Promise<Extension> {
  const module = (await import(new URL(`${name}/index.js`, FOLDER).href)) as { default: Extension };
  return module.default;
}

export const importBuiltIns = (): Promise<Extension[]> => Promise.all(builtInNames().map(importBuiltIn));

interface Catalog {
  readonly TAGS: Readonly<Record<string, readonly string[]>>;
  readonly TAGS_FOR_USERS: readonly string[];
  readonly USER_SAFE: readonly string[];
}

const catalog = (): Promise<Catalog> => import(new URL('catalog.js', FOLDER).href);

/** Maps each tag to its built-in extension. */
export async function builtInTags(): Promise<ReadonlyMap<string, string>> {
  const { TAGS } = await catalog();
  return new Map(Object.entries(TAGS).flatMap(([name, tags]) => tags.map((tag) => [tag, name] as const)));
}

/** The built-ins that these tags need, in the order of their first use. */
export async function builtInsFor(tags: readonly string[]): Promise<string[]> {
  const { TAGS_FOR_USERS, USER_SAFE } = await catalog();
  const owners = await builtInTags();
  const forUsers = tags.some((tag) => TAGS_FOR_USERS.includes(tag)) ? USER_SAFE : [];
  return [...new Set([...tags.flatMap((tag) => owners.get(tag) ?? []), ...forUsers])];
}

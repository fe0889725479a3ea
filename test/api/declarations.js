import fs from 'node:fs';
import path from 'node:path';

const HEAD = /^(?:export )?(?:declare )?(?:abstract )?(?:interface|type|function|const|class) (\w+)/;

/** A declaration file's top-level statements without comments: its own by name, and where its imported names come from. */
function parse(file) {
  const text = fs.readFileSync(file, 'utf8').replace(/^ *\/\*\*[\s\S]*?\*\/\n/gm, '');
  const parsed = { own: new Map(), imported: new Map(), augmentations: [] };
  for (const statement of text.split(/^(?=[a-z])/m).map((one) => one.trim())) {
    const [, list, from] = /^(?:import|export) (?:type )?\{([^}]*)\} from '(\.[^']*)\.js'/.exec(statement) ?? [];
    const name = HEAD.exec(statement)?.[1];
    for (const one of list?.match(/\w+(?=\s*(?:,|$))/g) ?? [])
      parsed.imported.set(one, path.join(file, '..', `${from}.d.ts`));
    if (name) parsed.own.set(name, [...(parsed.own.get(name) ?? []), statement.replace(/^(export )?(declare )?/, '')]);
    if (statement.startsWith('declare module')) parsed.augmentations.push(statement.replace(/'.*'/, "'ozoned'"));
  }
  return parsed;
}

export const exportedNames = (entry) => [...parse(entry).imported.keys()].sort();

/** All that an entry point exports and that those declarations refer to, in a form that does not depend on the folders. */
export function publicDeclarations(entry) {
  const found = new Set();
  const seen = new Set();
  function visit(file, name) {
    if (seen.has(`${file} ${name}`)) return;
    seen.add(`${file} ${name}`);
    const { own, imported, augmentations } = parse(file);
    if (imported.has(name)) visit(imported.get(name), name);
    if (!own.has(name)) return;
    for (const statement of [...own.get(name), ...augmentations]) {
      found.add(statement);
      for (const word of statement.match(/\b[A-Z]\w+/g) ?? []) visit(file, word);
    }
  }
  const names = exportedNames(entry);
  for (const name of names) visit(entry, name);
  return `exports:\n${names.map((name) => `  ${name}\n`).join('')}\n${[...found].sort().join('\n')}\n`;
}

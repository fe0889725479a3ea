import type { Extension } from '../api/extension.js';
import type { AttributeSpec } from '../elements/attributes.js';
import { builtInNames, importBuiltIn } from '../loader/built-ins.js';
import { loadOffline } from './load-offline.js';

export async function listExtensions(file: string | undefined): Promise<void> {
  const loaded = file ? (await loadOffline(file)).application.extensions : [];
  const all = new Set([...(await Promise.all(builtInNames().map(importBuiltIn))), ...loaded]);
  console.log([...all].map(describe).join('\n\n'));
  console.log("\n[...] is optional; * may stand in a user's file.");
}

function describe({ name, description, tags = {}, commands = {} }: Extension): string {
  return [
    description ? `${name}: ${description}` : name,
    ...Object.entries(tags).map(([tag, { attributes = {}, userSafe, description: purpose }]) => {
      const words = [tag, ...Object.entries(attributes).map(describeAttribute)];
      return `  <${words.join(' ')}>${userSafe ? ' *' : ''}${purpose ? `\n      ${purpose}` : ''}`;
    }),
    ...Object.keys(commands).map((command) => `  command ${name}:${command}`),
  ].join('\n');
}

function describeAttribute([name, { type = 'string', required }]: [string, AttributeSpec]): string {
  const text = `${name}="${typeof type === 'string' ? type : type.join('|')}"`;
  return required ? text : `[${text}]`;
}

import type { Extension } from '../api/extension.js';
import { messageOf } from '../base/diagnostics/problem.js';
import type { AttributeSpec } from '../base/elements/attributes.js';
import { importBuiltIns } from '../config/loader/built-ins.js';
import { defaultConfig } from './default-config.js';
import { loadOffline } from './load-offline.js';

export async function listExtensions(file: string | undefined): Promise<void> {
  const all = new Set([...(await importBuiltIns()), ...(await (file ? loadedBy(file) : loadedByDefault()))]);
  console.log([...all].map(describe).join('\n\n'));
  console.log("\n[...] is optional; * may stand in a user's file.");
}

async function loadedBy(file: string): Promise<readonly Extension[]> {
  return (await loadOffline(file)).application.extensions;
}

/** The list is wanted most while a configuration has errors, so one that was not named cannot fail the command. */
async function loadedByDefault(): Promise<readonly Extension[]> {
  try {
    const file = defaultConfig();
    return file ? await loadedBy(file) : [];
  } catch (error) {
    console.error(
      `${messageOf(error)}\n\nwarning: the configuration does not load, so only the built-ins are listed\n`,
    );
    return [];
  }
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

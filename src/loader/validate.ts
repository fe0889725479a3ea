import type { Extension } from '../api/extension.js';
import { checkFunction, checkObject } from '../diagnostics/shape.js';
import { suggest } from '../diagnostics/suggest.js';
import { ATTRIBUTE_TYPES } from '../elements/attributes.js';
import { builtInNames } from './built-ins.js';

const EXTENSION_MEMBERS = ['name', 'description', 'requires', 'provides', 'tags', 'setup', 'hooks', 'commands'];
const TAG_MEMBERS = ['attributes', 'userSafe', 'requires', 'create'];
const ATTRIBUTE_MEMBERS = ['type', 'required', 'default', 'min', 'max'];

/** Checks the shape of what a module exports. A misspelt member would otherwise do nothing, silently. */
export function validateExtension(exported: unknown): Extension {
  if (exported === undefined) throw new Error('it has no default export; write "export default { name, tags }"');
  const {
    name,
    tags,
    setup,
    commands,
    requires = [],
    provides,
  } = checkObject(exported, 'the default export', EXTENSION_MEMBERS);
  if (typeof name !== 'string' || !/^[^\s:]+$/.test(name))
    throw new Error('it needs a "name" without spaces or colons');
  checkRequired(requires);
  for (const [point, named] of Object.entries(checkObject(provides ?? {}, 'provides')))
    checkObject(named, `provides.${point}`);
  if (setup !== undefined) checkFunction(setup, 'setup');
  for (const [key, command] of Object.entries(checkObject(commands ?? {}, 'commands')))
    checkFunction(command, `commands.${key}`);
  for (const [key, tag] of Object.entries(checkObject(tags ?? {}, 'tags'))) validateTag(key, tag);
  return exported as Extension;
}

function validateTag(name: string, tag: unknown): void {
  if (name === 'site') throw new Error('the tag <site> belongs to the server');
  const { create, attributes, requires = [] } = checkObject(tag, `tags.${name}`, TAG_MEMBERS);
  checkRequired(requires);
  checkFunction(create, `tags.${name}.create`);
  for (const [key, spec] of Object.entries(checkObject(attributes ?? {}, `tags.${name}.attributes`))) {
    const where = `tags.${name}.attributes.${key}`;
    const { type = 'string' } = checkObject(spec, where, ATTRIBUTE_MEMBERS);
    if (!Array.isArray(type) && !ATTRIBUTE_TYPES.some((known) => known === type)) {
      throw new Error(`${where} has the unknown type "${type}". ${suggest(String(type), ATTRIBUTE_TYPES)}`);
    }
  }
}

function checkRequired(requires: unknown): void {
  if (!Array.isArray(requires)) throw new Error('requires must be a list');
  for (const needed of requires) {
    if (builtInNames().includes(needed)) continue;
    throw new Error(`it requires "${needed}", which is no built-in. ${suggest(String(needed), builtInNames())}`);
  }
}

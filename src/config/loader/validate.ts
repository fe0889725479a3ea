import type { Extension } from '../../api/extension.js';
import { checkFunction, checkObject } from '../../base/diagnostics/shape.js';
import { suggest } from '../../base/diagnostics/suggest.js';
import { ATTRIBUTE_TYPES } from '../../base/elements/attributes.js';
import { builtInNames } from './built-ins.js';

const EXTENSION_MEMBERS = [
  'name',
  'description',
  'requires',
  'provides',
  'tags',
  'children',
  'setup',
  'hooks',
  'commands',
];
const ELEMENT_MEMBERS = ['description', 'attributes', 'children', 'text'];
const TAG_MEMBERS = [...ELEMENT_MEMBERS, 'userSafe', 'yields', 'requires', 'needs', 'create'];
const ATTRIBUTE_MEMBERS = ['type', 'required', 'default', 'min', 'max', 'requires', 'description'];
const NAMED_CHILDREN = ['steps', 'password-methods'];

/** Checks the shape of what a module exports. A misspelt member would otherwise do nothing, silently. */
export function validateExtension(exported: unknown): Extension {
  if (exported === undefined) throw new Error('it has no default export; write "export default { name, tags }"');
  const {
    name,
    tags,
    children,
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
  checkChildren(children ?? {}, 'children', new Set());
  if (setup !== undefined) checkFunction(setup, 'setup');
  for (const [key, command] of Object.entries(checkObject(commands ?? {}, 'commands')))
    checkFunction(command, `commands.${key}`);
  for (const [key, tag] of Object.entries(checkObject(tags ?? {}, 'tags'))) validateTag(key, tag);
  return exported as Extension;
}

function validateTag(name: string, tag: unknown): void {
  if (name === 'site') throw new Error('the tag <site> belongs to the server');
  const members = checkObject(tag, `tags.${name}`, TAG_MEMBERS);
  const { create, needs, requires = [] } = members;
  if (needs !== undefined) checkFunction(needs, `tags.${name}.needs`);
  checkRequired(requires);
  checkFunction(create, `tags.${name}.create`);
  checkElementSpec(members, `tags.${name}`, new Set());
}

function checkElementSpec(spec: Record<string, unknown>, where: string, seen: Set<unknown>): void {
  const { description, attributes, children, text } = spec;
  checkDescription(description, where);
  checkType(text, `${where}.text`);
  for (const [name, attribute] of Object.entries(checkObject(attributes ?? {}, `${where}.attributes`))) {
    const path = `${where}.attributes.${name}`;
    const members = checkObject(attribute, path, ATTRIBUTE_MEMBERS);
    checkDescription(members.description, path);
    checkType(members.type, path);
    checkRequired(members.requires ?? []);
  }
  if (typeof children !== 'string') checkChildren(children ?? {}, `${where}.children`, seen);
  else if (!NAMED_CHILDREN.includes(children)) {
    throw new Error(`${where}.children has the unknown value "${children}". ${suggest(children, NAMED_CHILDREN)}`);
  }
}

/** `seen` ends the walk through elements that may hold themselves. */
function checkChildren(children: unknown, where: string, seen: Set<unknown>): void {
  for (const [name, child] of Object.entries(checkObject(children, where))) {
    if (seen.has(child)) continue;
    seen.add(child);
    checkElementSpec(checkObject(child, `${where}.${name}`, ELEMENT_MEMBERS), `${where}.${name}`, seen);
  }
}

function checkDescription(description: unknown, where: string): void {
  if (description !== undefined && typeof description !== 'string')
    throw new Error(`${where}.description must be text`);
}

function checkType(type: unknown, where: string): void {
  if (type === undefined || Array.isArray(type) || ATTRIBUTE_TYPES.some((known) => known === type)) return;
  throw new Error(`${where} has the unknown type "${type}". ${suggest(String(type), ATTRIBUTE_TYPES)}`);
}

function checkRequired(requires: unknown): void {
  if (!Array.isArray(requires)) throw new Error('requires must be a list');
  for (const needed of requires) {
    if (builtInNames().includes(needed)) continue;
    throw new Error(`it requires "${needed}", which is no built-in. ${suggest(String(needed), builtInNames())}`);
  }
}

// Turns declarations into tables, `{ relation, owners, rows }`, whose rows are `{ name, fallback, text }`.
//
// A description is one line with `code` in backticks. Its allowed words, bounds, `required`, `default` and `userSafe` are
// added from the declaration. A default that is no plain value ends the description, as in "Default: the server's."

const code = (text) => `\`${text}\``;
const sentences = (...parts) => parts.filter(Boolean).join(' ');

function row(name, { description = '', required, default: value = '', type, min = 0, max }) {
  const [, text = description, computed = ''] = /^(.*) Default: (.*)\.$/.exec(description) ?? [];
  const listsWords = Array.isArray(type) && !type.every((word) => description.includes(code(word)));
  return {
    name,
    fallback: required ? 'required' : value === '' ? computed : code(value),
    text: sentences(text, listsWords && `One of ${type.map(code).join(', ')}.`, max && `From ${min} to ${max}.`),
  };
}

/** Leaves out empty tables, and merges those with the same rows. */
function tables(relation, elements, rowsOf) {
  const merged = new Map();
  for (const [name, element] of elements) {
    const rows = rowsOf(element);
    const key = JSON.stringify(rows);
    if (rows.length > 0 && !merged.has(key)) merged.set(key, { relation, owners: [], rows });
    merged.get(key)?.owners.push(code(`<${name}>`));
  }
  return [...merged.values()];
}

const childrenOf = ({ children }) => (typeof children === 'object' ? Object.entries(children) : []);

/** A child's attributes are described in its own row. */
function childRow([name, { description, attributes = {}, children, text }]) {
  const specs = Object.entries(attributes);
  const written = specs.map(([key, { required }]) => (required ? ` ${key}="..."` : ` [${key}="..."]`)).join('');
  const details = specs.map(([key, spec]) => {
    const { text, fallback } = row(key, spec);
    return sentences(`${code(key)}: ${text}`, fallback && !spec.required && `Default: ${fallback}.`);
  });
  const end = text || typeof children === 'string' || childrenOf({ children }).length > 0 ? '>' : '/>';
  return { name: code(`<${name}${written}${end}`), fallback: '', text: sentences(description, ...details) };
}

/** The rows of an element's descendants. Each comes once, though conditions nest. */
function descendantRows(element) {
  const found = new Map();
  const visit = (parent) => {
    const fresh = childrenOf(parent).filter(([, child]) => !found.has(child));
    for (const entry of fresh) found.set(entry[1], entry);
    for (const [, child] of fresh) visit(child);
  };
  visit(element);
  return Array.from(found.values(), childRow);
}

export const attributeTables = (elements) =>
  tables('Attribute of', elements, ({ attributes = {} }) =>
    Object.entries(attributes).map(([name, spec]) => row(code(name), spec)),
  );

/** A table of the elements, given as `[name, declaration]`, then those of their attributes and children. */
export function elementTables(relation, elements) {
  const rows = elements.map(([name, element]) => row(code(`<${name}>`), element));
  return [{ relation, owners: [], rows }, ...attributeTables(elements), ...tables('Inside', elements, descendantRows)];
}

/** Aliases, which share a declaration, share a row. */
export function settingsTable(settings) {
  const rows = [...new Set(settings.map(([, setting]) => setting))].map((setting) => {
    const tags = settings.filter(([, other]) => other === setting).map(([tag]) => tag);
    const required = Object.entries(setting.attributes ?? {}).filter(([, spec]) => spec.required);
    const isFlag = setting.default === false;
    const rest = required.map(([key]) => ` ${key}="..."`).join('') + (isFlag || required.length > 0 ? '/' : '');
    const words = required.flatMap(([, { type }]) => (Array.isArray(type) ? type : []));
    const name = tags.map((tag) => code(`<${tag}${rest}>`)).join(' or ');
    return { ...row(name, { ...setting, type: words }), ...(isFlag && { fallback: 'off' }) };
  });
  return { relation: 'Setting', owners: [], rows };
}

/** Everything that an extension declares: tables, and a sentence on users' files. */
export function extensionTables({ tags = {}, children = {}, provides }) {
  const elements = Object.entries(tags);
  const [summary, ...details] = elementTables('Tag', elements);
  const methods = Object.entries(provides?.passwordMethods ?? {}).map(childRow);
  return [
    summary,
    ...(elements.length > 0 ? [usersNote(elements)] : []),
    ...details,
    { relation: 'Password method', owners: [], rows: methods },
    ...tables('Inside', [['extension', { children }]], descendantRows),
  ].filter((part) => part.rows?.length !== 0);
}

function usersNote(tags) {
  const refused = tags.filter(([, { userSafe }]) => !userSafe).map(([name]) => code(`<${name}>`));
  if (refused.length === tags.length) return "Not allowed in users' files.";
  return `Allowed in users' files${refused.length > 0 ? `, except ${refused.join(', ')}` : ''}.`;
}

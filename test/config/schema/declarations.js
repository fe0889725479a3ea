import { builtInNames, importBuiltIn } from '../../../dist/src/config/loader/built-ins.js';
import { declarationsOf } from '../../../dist/src/config/schema/schema.js';

export const builtIns = await Promise.all(builtInNames().map(importBuiltIn));

const { server, lists } = declarationsOf({ builtIns });

export const childrenOf = ({ children = {} }) => (typeof children === 'string' ? (lists[children] ?? {}) : children);

/** The declaration at a path below `<server>`. */
export const declarationAt = (path) => path.reduce((parent, name) => childrenOf(parent)[name], server);

/** Each element that the built-in schema declares, once, with the shortest path to it from `<server>`. */
export function allDeclarations() {
  const paths = new Map([[server, []]]);
  for (const [parent, path] of paths) {
    for (const [name, child] of Object.entries(childrenOf(parent))) {
      if (!paths.has(child)) paths.set(child, [...path, name]);
    }
  }
  return Array.from(paths, ([declaration, path]) => ({ declaration, path }));
}

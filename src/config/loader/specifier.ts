import { dirname, resolve } from 'node:path';
import { ConfigError } from '../../base/diagnostics/problem.js';
import { suggest } from '../../base/diagnostics/suggest.js';
import { readAttributes } from '../../base/elements/attributes.js';
import { attributePosition, type Element } from '../../base/elements/element.js';
import { builtInNames } from './built-ins.js';

/** What an `<extension>`, `<require>` or `<library>` asks for. */
export type Specifier =
  | { readonly kind: 'built-in'; readonly name: string }
  | { readonly kind: 'any-built-in'; readonly name: '*' }
  | { readonly kind: 'file'; readonly name: string }
  | { readonly kind: 'package'; readonly name: string; readonly from: string }
  | { readonly kind: 'ocaml'; readonly name: string };

const ATTRIBUTES = { name: {}, module: {}, package: {}, 'findlib-package': {} } as const;
const OCAML_FILE = /([^/]*)\.(?:cma|cmo|cmxs)$/i;
const FINDLIB_BUILT_IN = /^(?:ocsigenserver\.ext|ocsigen\.ext|ocsigen_ext)\.([^.]+)$/i;
const OCAML_NAME = /^(eliom|ocsipersist)\b/i;

export function readSpecifier(element: Element): Specifier {
  const [first, second] = Object.entries(readAttributes(element, ATTRIBUTES)).filter(([, value]) => value);
  if (!first || second) {
    const message = `<${element.name}> needs exactly one of name, module, package and findlib-package`;
    throw new ConfigError({ message, position: element.position });
  }
  const [attribute, value = ''] = first;
  const builtIn = (name = ''): Specifier | undefined =>
    builtInNames().includes(name.toLowerCase()) ? { kind: 'built-in', name: name.toLowerCase() } : undefined;
  const ocaml: Specifier = { kind: 'ocaml', name: value };

  if (attribute === 'package')
    return { kind: 'package', name: value, from: dirname(resolve(element.position.source.file)) };
  if (attribute === 'findlib-package') return builtIn(FINDLIB_BUILT_IN.exec(value)?.[1]) ?? ocaml;
  if (attribute === 'module') {
    return OCAML_FILE.test(value)
      ? (builtIn(OCAML_FILE.exec(value)?.[1]) ?? ocaml)
      : { kind: 'file', name: resolve(value) };
  }
  if (value === '*') {
    const [child] = element.children;
    if (!child) return { kind: 'any-built-in', name: value };
    const hint = 'Give that extension a line of its own, such as <extension name="deflatemod">...</extension>.';
    throw new ConfigError({ message: 'name="*" takes no settings', position: child.position, hint });
  }
  const named = builtIn(value) ?? (OCAML_NAME.test(value) ? ocaml : undefined);
  if (named) return named;
  const position = attributePosition(element, 'name');
  throw new ConfigError({
    message: `no built-in extension is named "${value}"`,
    position,
    hint: suggest(value, builtInNames()),
  });
}

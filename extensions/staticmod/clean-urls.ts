import { type Awaitable, andThen, type Context, type Place, type Request, type Resolved } from 'ozoned';
import { isScriptSource } from 'ozoned/toolkit';

/** `extension` is the end of the file's name that its URL may leave out. */
export type Resolve = (request: Request, place: Place, extension?: string) => Awaitable<Resolved>;

/** The items of the attribute `extensions`, each with its dot. */
export function readExtensions(text: string, context: Context): string[] {
  const blame = { attribute: 'extensions' };
  const names = text.split(/[\s,]+/).filter(Boolean);
  if (names.length === 0 || !names.every((name) => /^\.?[\w-]+(\.[\w-]+)*$/.test(name))) {
    context.fail(`bad "extensions" on <static>: expected a list such as "html htm", got "${text}"`, blame);
  }
  const extensions = names.map((name) => name.replace(/^\.?/, '.'));
  const script = extensions.find((extension) => isScriptSource(`name${extension}`));
  if (script) context.warn(`<static> sends the source of ${script} files, and does not run them`, blame);
  return extensions;
}

/** Where a name is no file, tries it with each extension. Such a file wins over a folder. */
export function withExtensions(resolve: Resolve, extensions: readonly string[]): Resolve {
  function complete(request: Request, place: Place, index: number, otherwise: Resolved): Awaitable<Resolved> {
    const extension = extensions[index];
    if (extension === undefined) return otherwise;
    return andThen(resolve(request, { ...place, path: place.path + extension }, extension), (resolved) =>
      resolved.kind === 'file' || resolved.kind === 'forbidden'
        ? resolved
        : complete(request, place, index + 1, otherwise),
    );
  }
  return (request, place) => {
    if (place.path.endsWith('/')) return resolve(request, place);
    const written = extensions.find((extension) => place.path.endsWith(extension));
    return andThen(resolve(request, place, written), (exact) =>
      exact.kind === 'not-found' || exact.kind === 'needs-slash' ? complete(request, place, 0, exact) : exact,
    );
  };
}

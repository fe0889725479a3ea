import {
  type Awaitable,
  type Context,
  continueWith,
  encodePath,
  found,
  next,
  type Pattern,
  type Reply,
  type Request,
  type Step,
  stopAll,
} from 'ozoned';

/** Makes the page for an error of this status, if it covers that. */
export type ErrorPage = (request: Request, status: number) => Awaitable<Reply | undefined>;

/** For each request, the pages that it has passed, the innermost first. */
const passedPages = (): WeakMap<object, { make(status: number): ReturnType<ErrorPage>; user: unknown }[]> =>
  new WeakMap();

/** The step of `<static always>`. It replaces the server's own error page, whichever later step caused the error. */
export function standingErrorPage(page: ErrorPage, context: Context): Step {
  const passed = context.shared(passedPages);
  return {
    // In a user's file, an error page counts wherever it stands.
    traits: context.user ? { fallback: true } : {},
    handle(request) {
      const [own, others] = [(status: number) => page(request, status), passed.get(request.locals) ?? []];
      const isOwn = ({ user }: { user: unknown }): boolean => user !== undefined && user === context.user;
      // A user's pages are met from the innermost outwards, and the administrator's from the outermost inwards.
      const at = others.findLastIndex(isOwn) + 1;
      passed.set(request.locals, others.toSpliced(at, 0, { make: own, user: context.user }));
      return next();
    },
    hooks: {
      async onPreResponse({ locals }, response) {
        const pages = (response.builtIn && passed.get(locals)) || [];
        passed.delete(locals);
        for (const { make } of pages) {
          const reply = await make(response.status);
          // The error's own headers stay, such as `www-authenticate`.
          if (reply) return found({ ...reply, headers: { ...response.headers, ...reply.headers } });
        }
        return next();
      },
    },
  };
}

/** An error page of a user's that is a script. The request is rewritten to it, and its response gets the error's status. */
export function scriptErrorPage(code: Pattern, name: string, context: Context): Step {
  const path = `${context.user?.prefix}${name.replaceAll('%', '%25')}`;
  const errors = new WeakMap<object, number>();
  return {
    traits: { fallback: true, rewrites: { pattern: context.pattern('.*'), path, restarts: false } },
    handle(request, status) {
      if (!code.test(String(status)) || errors.has(request.locals)) return next();
      errors.set(request.locals, status);
      const kept = Object.entries(request.headers).filter(
        ([key]) => !/^(content-.*|transfer-encoding|if-.*|range)$/.test(key),
      );
      const get = request.with({
        method: request.method === 'HEAD' ? 'HEAD' : 'GET',
        headers: Object.fromEntries(kept),
      });
      return continueWith(get.withUrl(encodePath(path).replaceAll('?', '%3F')));
    },
    hooks: {
      onPreResponse({ locals }, response) {
        const status = errors.get(locals);
        if (status === undefined || response.status === status) return next();
        // If the script cannot run, the client gets the first error.
        if (response.builtIn) return stopAll(status);
        return response.status === 200 ? found({ ...response, status }) : next();
      },
    },
  };
}

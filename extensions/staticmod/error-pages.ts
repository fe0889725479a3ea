import { type Awaitable, type Context, found, next, type Reply, type Request, type Step } from 'ozoned';

/** Makes the page for an error of this status, if it covers that. */
export type ErrorPage = (request: Request, status: number) => Awaitable<Reply | undefined>;

/** For each request, the pages that it has passed, the innermost first. */
const passedPages = (): WeakMap<object, ((status: number) => ReturnType<ErrorPage>)[]> => new WeakMap();

/** The step of `<static always>`. It replaces the server's own error page, whichever later step caused the error. */
export function standingErrorPage(page: ErrorPage, context: Context): Step {
  const passed = context.shared(passedPages);
  return {
    handle(request) {
      passed.set(request.locals, [(status) => page(request, status), ...(passed.get(request.locals) ?? [])]);
      return next();
    },
    hooks: {
      async onPreResponse({ locals }, response) {
        const pages = (response.builtIn && passed.get(locals)) || [];
        passed.delete(locals);
        for (const make of pages) {
          const reply = await make(response.status);
          // The error's own headers stay, such as `www-authenticate`.
          if (reply) return found({ ...reply, headers: { ...response.headers, ...reply.headers } });
        }
        return next();
      },
    },
  };
}

/** A value, or a promise of it. Passing these along keeps a request that never waits free of promises. */
export type Awaitable<T> = T | Promise<T>;

/**
 * Calls `use` with the value: at once if it is there, later if it is a promise.
 *
 * @example
 * handle: (request) => andThen(resolveLocalFile(request, place), (resolved) => ...)
 */
export function andThen<T, U>(value: Awaitable<T>, use: (value: T) => Awaitable<U>): Awaitable<U>;
/** For a `use` whose plain and promised results differ in type, from which TypeScript infers no single `U`. */
export function andThen<T, R>(value: Awaitable<T>, use: (value: T) => R): Awaitable<Awaited<R>>;
export function andThen<T, U>(value: Awaitable<T>, use: (value: T) => Awaitable<U>): Awaitable<U> {
  return value instanceof Promise ? value.then(use) : use(value);
}

/**
 * Like `Promise.all`, but makes no promise if every value is there.
 *
 * @example
 * andThen(allOf(places.map((place) => lookUpFile(request, place))), (lookups) => ...)
 */
export function allOf<T>(values: readonly Awaitable<T>[]): Awaitable<readonly T[]> {
  return values.some((value) => value instanceof Promise) ? Promise.all(values) : (values as readonly T[]);
}

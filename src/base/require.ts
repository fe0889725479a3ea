import { createRequire } from 'node:module';

/**
 * Loads a package's CommonJS build, at the moment of the call. The packages that scripts/build/bundle.js lists come from
 * the bundle, so only they are sure to load after the server has given up root's privileges.
 */
export const requirePackage: <Exports>(name: string) => Exports = createRequire(import.meta.url);

/** `ozoned/toolkit`: helpers and types that few extensions need. What is exported here is kept working. */

export type { Certificate, CertificateSource, ClientHello } from './api/certificates.js';
export type { UserFileOptions } from './api/context.js';
export type { Gateway, Relay, Script } from './api/gateway.js';
export { parseHttpDate } from './api/http-date.js';
export type { Metric } from './api/metrics.js';
export type { BackgroundRun } from './api/server-context.js';
export type { Replicas, Store } from './api/store.js';
export type { Rewritten, Served, Traits } from './api/traits.js';
export { formatProblem, type Problem } from './base/diagnostics/problem.js';
export { parseDuration } from './base/elements/values.js';
export { clientNetwork, normalizeAddress } from './base/patterns/addresses.js';
export type { BodyTemplate } from './base/patterns/body-template.js';
export { sampleOf } from './base/patterns/inverse.js';
export { allOf } from './base/timing/awaitable.js';
export { Semaphore, type SemaphoreOptions } from './base/timing/semaphore.js';
export { decodeText } from './config/decode-text.js';
export { decodePem } from './config/pem.js';
export { lookUpAhead } from './files/file-cache.js';
export { diagnosis } from './policy/diagnosis.js';
export {
  configureHeaders,
  forwardedHeaders,
  vouchHeaders,
  withheldHeaders,
  withholdHeaders,
} from './policy/forwarded-headers.js';
export { forwardedUrl, guardOtherReadings, spelledMatch } from './policy/forwarding.js';
export { warnOfLeadingSlash } from './policy/leading-slash.js';
export { logWrongPassword } from './policy/password-methods.js';
export { isDotfile, isScriptSource } from './policy/private-names.js';
export { isolatePersonal } from './policy/sharing.js';
export { whyReserved } from './policy/user-headers.js';
export { localStore, storeOf } from './server/local-store.js';
export { groupsOf } from './users/groups.js';
export { findUser, listUsers, type UserEntry } from './users/user-database.js';

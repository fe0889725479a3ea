/** The public API. What is exported here is kept working. New helpers go into `toolkit.ts`. */

// The essentials: all that most extensions need.

export {
  type Answer,
  continueWith,
  found,
  foundStop,
  next,
  retryWith,
  stopAll,
  stopHost,
  stopSite,
  subResult,
} from './api/answer.js';
export type { Context } from './api/context.js';
export { defineExtension, defineTag } from './api/extension.js';
export { HttpError } from './api/http-error.js';
export type { Reply } from './api/reply.js';
export type { Request } from './api/request.js';
export type { Step } from './api/step.js';
export { createServer } from './server/create-server.js';

// Helpers, and the types behind the essentials.

export type { AnswerOf, Chain, Cookie, Page } from './api/answer.js';
export type { Blame, HostInfo, SetupContext, UserScope } from './api/context.js';
export type { Extension, Tag } from './api/extension.js';
export type { Hook, HookAnswer, HookOptions, Hooks, StepHooks, StopReason } from './api/hooks.js';
export type { Presentation, Presenter } from './api/presenter.js';
export type { Body, Headers, LocalFile, ReplyInit } from './api/reply.js';
export { addVary, bodyLength, bodyStream, isLocalFile } from './api/reply.js';
export type { Credentials, Form, HeaderValue, Preference, Raw, RequestChanges, Upload } from './api/request.js';
export type { Provisions, ServerContext, ServerInfo } from './api/server-context.js';
export { type ByFile, changeSettings, type FileRule, type Settings, type SymlinkPolicy } from './api/settings.js';
export { ConfigError } from './base/diagnostics/problem.js';
export type { AttributeSpec, AttributeSpecs, AttributeValues } from './base/elements/attributes.js';
export type { Element } from './base/elements/element.js';
export { parseSize } from './base/elements/values.js';
export type { Logger } from './base/logging/logger.js';
export { encodePath, pathToFileName } from './base/paths/path.js';
export type { Place } from './base/paths/place.js';
export { addressMatcher } from './base/patterns/addresses.js';
export type { FileTemplate } from './base/patterns/file-template.js';
export type { Match, Pattern } from './base/patterns/pattern.js';
export type { TextTemplate } from './base/patterns/templates.js';
export type { UrlTemplate } from './base/patterns/url-template.js';
export { type Awaitable, andThen } from './base/timing/awaitable.js';
export { type Lookup, lookUpFile } from './files/file-cache.js';
export { localFileResponse } from './files/file-response.js';
export { type Resolved, resolveLocalFile } from './files/resolve.js';
export { isWebSocketRequest } from './http/exchange/upgrade.js';
export type { Injected, Injection } from './http/inject.js';
export { acceptedEncodings } from './http/request/accepted-encodings.js';
export { acceptWebSocket, type WebSocketOptions } from './http/request/websocket.js';
export { type PasswordCheck, type PasswordMethod, readPasswordMethods } from './policy/password-methods.js';
export { slashRedirect } from './policy/slash-redirect.js';
export { URL_RULE_ATTRIBUTES, urlRule } from './policy/url-rule.js';
export type { Server, ServerOptions } from './server/create-server.js';

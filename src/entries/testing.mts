import testing from './testing.js';

export type { Fault } from '../testing/faults.js';
export type { HttpHandler } from '../testing/http.js';
export type { ServerOptions, TestServer } from '../testing/server.js';
export type { Stats } from '../testing/traffic.js';
export const { startServer } = testing;
export default testing;

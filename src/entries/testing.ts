import type * as faults from '../testing/faults';
import type * as http from '../testing/http';
import * as server from '../testing/server';
import type * as traffic from '../testing/traffic';

const testing = { startServer: server.startServer };

declare namespace testing {
  export type ServerOptions = server.ServerOptions;
  export type TestServer = server.TestServer;
  export type Fault = faults.Fault;
  export type HttpHandler = http.HttpHandler;
  export type Stats = traffic.Stats;
}

export = testing;

import type * as replies from '../compat/couchnode/replies';
import type * as wrapper from '../compat/couchnode/wrapper';
import type * as query from '../compat/query';
import { tuple } from '../compat/couchnode/tuple';
import { wrap } from '../compat/couchnode/wrapper';
import { errors } from '../core/errors/codes';

const couchnode = { wrap, tuple, errors };

declare namespace couchnode {
  export type Reply<T = unknown> = replies.Reply<T>;
  export type Changed = wrapper.Changed;
  export type ChangedCallback = wrapper.ChangedCallback;
  export type Found<T> = wrapper.Found<T>;
  export type FoundCallback<T> = wrapper.FoundCallback<T>;
  export type IndexOptions = wrapper.IndexOptions;
  export type OneOrMany = wrapper.OneOrMany;
  export type Wrapper = wrapper.Wrapper;
  export type QueryResult<Row = unknown> = query.QueryResult<Row>;
}

export = couchnode;

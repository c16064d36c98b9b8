import * as api from '../index';

const Landlord = Object.assign(api.Landlord, { Landlord: api.Landlord, Lease: api.Lease });
type Landlord = api.Landlord;

declare namespace Landlord {
  export type Landlord = api.Landlord;
  export type Lease<T = unknown> = api.Lease<T>;
}

export = Landlord;

import Landlord from './landlord.js';

export { Landlord, Lease } from '../index.js';
export const { errors } = Landlord;
export default Landlord;

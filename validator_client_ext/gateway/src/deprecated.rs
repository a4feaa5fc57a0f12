//! Released names that have been replaced.

// An alias can stand neither for a trait nor for a unit struct's value, so these two are
// re-exports, on which `#[deprecated]` has no effect.
#[doc(hidden)]
pub use crate::interceptor::{OutboundInterceptor as Courier, PassThrough as HonestCourier};

/// The former name of [`InterceptorFactory`](crate::InterceptorFactory).
#[deprecated(note = "use `InterceptorFactory`")]
pub type Couriers = crate::InterceptorFactory;

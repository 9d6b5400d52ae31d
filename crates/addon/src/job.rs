//! Work that runs on libuv's threads.

use std::panic::{AssertUnwindSafe, catch_unwind};

use napi::bindgen_prelude::{AsyncTask, ToNapiValue, TypeName};
use napi::{Env, Error, Result, Task};

type Work<T> = Box<dyn FnMut() -> Result<T> + Send>;

/// A closure and the buffers that it holds. They are released with the job, on the JavaScript thread.
pub struct Job<T>(Work<T>);

/// Runs `work` off the event loop. The buffers that it captures must be ones that no user code can reach.
pub fn spawn<T>(work: impl FnMut() -> Result<T> + Send + 'static) -> AsyncTask<Job<T>>
where
    T: ToNapiValue + TypeName + Send + 'static,
{
    AsyncTask::new(Job(Box::new(work)))
}

impl<T: ToNapiValue + TypeName + Send + 'static> Task for Job<T> {
    type Output = T;
    type JsValue = T;

    fn compute(&mut self) -> Result<T> {
        // A panic that left this function would abort Node.
        catch_unwind(AssertUnwindSafe(&mut self.0))
            .unwrap_or_else(|_| Err(Error::from_reason("internal error in native code")))
    }

    fn resolve(&mut self, _: Env, output: T) -> Result<T> {
        Ok(output)
    }
}

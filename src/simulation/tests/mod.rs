mod damage;
mod fuzzing;
mod members;
mod metadata;
mod seeds;
mod space;
mod support;

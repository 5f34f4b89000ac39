"""All handling of jaxprs. Nothing outside this folder looks inside one."""
